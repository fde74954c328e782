"""From rows of cells to the table, its columns and its numbers."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from gibbspde.problem.measurements.cells import NUMBER, Rows, count_numbers

MISSING = re.compile(r"|[+-]?nan|n/?a", re.I)
# A name starts with a letter, and is no NaN, inf, error, formula or mistyped number (O.5).
_NAME = re.compile(r"(?!\W*(nan?|n/a|inf|infinity)$|\S*\w[.,]\d|[#=]\w)\W*[^\W\d]|\W*$", re.I)
_UNIT = re.compile(r"\s*([(\[/,]|\sin\s).*", re.S)
_BOOKKEEPING = re.compile(
    r"unnamed: \d+|index|id|n[or]\.?|row|sensor([ _]?id)?|sd|std|sigma|err(or)?|uncertainty"
)


def _filled_width(cells: list[str]) -> int:
    return max((position for position, cell in enumerate(cells, start=1) if cell), default=0)


def _is_text(cells: list[str]) -> bool:
    """Whether a row has words, and nothing that could be what is left of a reading."""
    return bool(re.search(r"[^\W\d]|\[", "".join(cells))) and all(map(_NAME.match, cells))


def find_table(rows: Rows, comments: Rows, separator: str) -> tuple[list[list[str]], Rows]:
    """The header rows (none, names, or names and units) and the rows of readings."""
    rows = {row: cells for row, cells in rows.items() if any(cells)}
    sample = next((cells for cells in reversed(rows.values()) if count_numbers(cells) > 1), [])
    numeric = [column for column, cell in enumerate(sample) if NUMBER.fullmatch(cell)]
    preamble: Rows = {}
    for row, cells in rows.items():
        matches_sample = count_numbers([cells[c] for c in numeric if c < len(cells)]) > 1
        if NUMBER.fullmatch(next(filter(None, cells))) or (
            matches_sample and _filled_width(cells) <= len(sample)
        ):
            break
        preamble[row] = cells
    named = [row for row, cells in preamble.items() if _is_text(cells) and _filled_width(cells) > 1]
    # Only a header vouches for the rows above it: without one, a title must be plain text.
    titles = {r for r, cells in preamble.items() if r <= max(named, default=0) or _is_text(cells)}
    body = {row: cells for row, cells in rows.items() if row not in titles}
    if not body:
        raise ValueError("no row holds a location and a reading")
    widths = Counter(map(_filled_width, body.values()))
    width = _filled_width(rows[named[-1]]) if named else max(widths, key=lambda w: (widths[w], w))
    for row, cells in body.items():
        if len(cells) < width or any(cells[width:]):
            expected = f"the header in row {named[-1]} has" if named else "most rows have"
            raise ValueError(
                f"row {row}: {_filled_width(cells)} cell(s), but {expected} {width}; look for a "
                "lost cell or a separator inside a number, and start titles and notes with #"
            )
    if not named:
        (row, first), *others = list(body.items())[:2]
        if first == [str(n) for n in range(width)] and others and "." in "".join(others[0][1]):
            raise ValueError(f"row {row}: a reading or pandas' column numbers? Add a header")
        whole = all(re.fullmatch(r"-?\d+,\d+", ",".join(c[-2:])) for c in body.values())
        if separator == "," and whole and width % 2 == 0 and (titles or width > 2):
            raise ValueError(f"row {row}: commas may be decimal marks or separators; add a header")
    headers = [rows[row] for row in named[-2:]] or list(filter(_is_text, comments.values()))
    headers = [header[:width] for header in headers if _filled_width(header) == width]
    return headers, {row: cells[:width] for row, cells in body.items()}


def _find_column(headers: list[list[str]], width: int, name: str | int) -> int:
    if not isinstance(name, str):
        if isinstance(name, bool) or name not in range(width):
            raise ValueError(f"a column is a name or a position from 0 to {width - 1}: {name!r}")
        return int(name)
    for simplify in (str, _bare, lambda text: _bare(text).casefold()):
        # A unit in the request must be the file's: "T (K)" is no name for "T (°C)".
        found = {
            column
            for header in headers
            for column, cell in enumerate(header)
            if simplify(cell) == simplify(name)
            and (_bare(name) == name or _bare(cell) == cell or cell.split() == name.split())
        }
        if len(found) > 1:
            raise ValueError(f"several columns are named {name!r}; add the unit or give a position")
        if found:
            return found.pop()
    names = f"the header has {headers} (if garbled, pass encoding=)" if headers else "no header"
    raise ValueError(f"no column is named {name!r}: {names}")


def _bare(name: str) -> str:
    return " ".join(_UNIT.sub("", name).split()) or name


def choose_columns(
    headers: list[list[str]],
    body: Rows,
    coordinates: str | int | Sequence[str | int] | None,
    value: str | int | None,
) -> list[int]:
    """The positions of the coordinates, then that of the value."""
    columns = list(zip(*body.values(), strict=True))
    labels = [[_bare(header[c]).lower() for header in headers] for c in range(len(columns))]
    names = [coordinates] if isinstance(coordinates, str | int) else coordinates
    chosen = [] if names is None else [_find_column(headers, len(columns), n) for n in names]
    last = [] if value is None else [_find_column(headers, len(columns), value)]
    free = [c for c, cells in enumerate(columns) if any(cells) or any(labels[c])]
    doubtful = {c for c in free if headers and not any(labels[c])}
    if len(free) > 2:
        doubtful |= {c for c in free if any(map(_BOOKKEEPING.fullmatch, labels[c]))}
    first, counting = free[0], [str(n) for n in range(len(body) + 1)]
    if len(free) > 2 and list(columns[first]) in (counting[:-1], counting[1:]):
        if labels[first] in ([""], ["unnamed: 0"]):  # the row numbers of pandas and R
            free.remove(first)
        elif len(body) > 2 and not any(label.startswith("x") for label in labels[first]):
            doubtful.add(first)
    value_is_last = free[-1] not in chosen and last in ([], free[-1:])
    free = [c for c in free if c not in chosen + last]
    place = f"row {min(body)} onwards"
    if (names is None or value is None) and len(free) > 1 and not value_is_last:
        raise ValueError(f"{place}: several columns are left; pass both coordinates= and value=")
    inferred = [] if last else free[-1:]
    leading = [c for c in free if c not in inferred] if names is None else []
    if suspects := doubtful.intersection(leading + inferred):
        raise ValueError(
            f"{place}: column {min(suspects)} (from 0) looks like an index or an uncertainty; "
            "choose columns with coordinates= and value="
        )
    if inferred and "x" in labels[inferred[0]]:
        raise ValueError(f"{place}: x would be the value; pass coordinates= and value=")
    result = chosen + leading + last + inferred
    if not chosen + leading or not last + inferred or len(set(result)) < len(result):
        raise ValueError(f"{place}: need distinct columns for the coordinates and the value")
    return result


def decimal_mark(rows: Rows, separator: str) -> str:
    cells = [(row, cell) for row in rows for cell in rows[row] if NUMBER.fullmatch(cell)]
    points, commas = ([(row, cell) for row, cell in cells if mark in cell] for mark in ".,")
    advice = "pass decimal='.' or decimal=','"
    if points and commas:
        (row, cell), *_ = min(commas, points, key=len)
        raise ValueError(f"row {row}: {cell!r} differs from others in its decimal mark; {advice}")
    marked = commas or points
    # A point is doubted only where a decimal-comma locale is likely: 1.234 is usually just that.
    uneven = separator == "\t" and any(
        len({"." in cell for cell in column}) > 1 for column in zip(*rows.values(), strict=True)
    )
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for _, cell in marked)
    if marked and grouped and (commas or separator == ";" or uneven):
        row, cell = marked[0]
        raise ValueError(f"row {row}: {cell!r} may hold decimals or thousands; {advice}")
    return "," if commas else "."


def parse_number(row: int, cell: str, mark: str, allow_thousands: bool) -> float:
    other = "," if mark == "." else "."
    groups = re.fullmatch(rf"([+-]?[1-9]\d{{0,2}}(?:[{other}'’\s]\d{{3}})+)([{mark}]\d*)?", cell)
    text = cell
    if groups and allow_thousands:
        text = re.sub(r"[^-\d]", "", groups[1]) + (groups[2] or "")
    text = re.sub(r"(?<=\.\d{4})(\d*)([+-]\d{3})$", r"\1e\2", text)  # Fortran drops E beyond 99
    if NUMBER.fullmatch(text) and other not in text:
        number = float(re.sub("[dDqQ]", "e", text).replace(",", "."))
        if math.isfinite(number):
            return number
    if MISSING.fullmatch(cell):
        raise ValueError(f"row {row}: the reading lacks a coordinate")
    hint = "; if it is grouped in thousands, pass decimal=" if groups else ""
    raise ValueError(f"row {row}: {cell!r} is not a finite number (decimal mark {mark!r}){hint}")
