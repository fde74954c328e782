"""Find the table in a text.

The rule: the table starts at the first row that has the shape of the file's last rows. The rows of
words just above it are its header, and whatever stands above those is a preamble. From the header
on nothing is skipped but comments, so a damaged row or a second table is an error.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, takewhile

from gibbspde.problem.measurements.cells import (
    COMMENT,
    NUMBER,
    TO_PYTHON,
    Dialect,
    find_separator,
    is_value,
    lines,
)
from gibbspde.problem.measurements.names import NOTE, is_coordinate, is_words, names_first
from gibbspde.tools.arrays import Array

Rows = dict[int, list[str]]  # cells by row number in the file
_WINDOW, _MAX_PREAMBLE = 2**15, 20_000  # characters sampled at each end; lines
_SETTING = re.compile(r"\s*+(~|(\w++,?\s++)?\w++\s*+=)")
# What a preamble may declare: the columns' names, across a line or down a section; the number that
# stands for no reading; and that a line is not one row of readings.
_ACROSS = re.compile(r"^ *variables *=(.*(?:\n *\".*)*)|^~a\S*(.*)", re.I | re.M)
_DOWN = re.compile(r"^~c.*((?:\n[^~].*)+)", re.I | re.M)
_NULL = re.compile(
    rf"^[#%! _\"]*+(?:null|no_?data(?:_value)?|(?:missing|fill)[ _]?value)[ \t.:=,;|\"]++"
    rf"({NUMBER.pattern})(?![\w.])",
    re.I | re.M,
)
_NO_ROWS = re.compile(r"^ *wrap *\. *yes|\b(?:f|datapacking|zonetype) *= *(?:block|fe\w+)", re.I)


@dataclass(frozen=True)
class Table:
    """Where the rows of readings start in the text, and what they look like."""

    dialect: Dialect
    start: int
    headers: list[list[str]]  # the names first, then units and the like
    header_is_comment: bool  # so it may be prose
    width: int
    least: int  # a row may lack the notes that follow this many cells
    sample: Rows  # the first and the last rows
    nulls: list[float]

    def check(self, row: int, block: str, least: int) -> None:
        """Refuse a block of cleaned lines, from `row` on, if one is no row of this table."""
        if misfit := self.dialect.misfit(block, max(least, self.least), self.width):
            row += block.count("\n", 0, misfit.start())
            cells = self.dialect.split(row, misfit[1])
            if misfit[1].count('"') % 2:
                raise ValueError(f"row {row} or below: unbalanced quotes")
            if is_words(cells) or _SETTING.match(misfit[1]):
                raise ValueError(
                    f"row {row}: {misfit[1].strip()[:60]!r} interrupts the table; put each table, "
                    "zone or segment in a file of its own, and start notes with #"
                )
            expected = "the header has" if self.headers else "most rows have"
            raise ValueError(
                f"row {row}: {_filled(cells)} cell(s), but {expected} {self.width}; look for a lost "
                "cell, a separator inside a number or a second table, and start notes with #"
            )

    def blocks(self, text: str, wanted: list[int]) -> Iterator[tuple[Array, dict[int, Array]]]:
        """Row numbers and the cells of the `wanted` columns, a block at a time to bound memory."""
        for row, block in self.dialect.blocks(text, self.start):
            self.check(row, block, max(wanted) + 1)
            if not block.isspace():
                yield self.dialect.columns(row, block, wanted)


def _filled(cells: list[str]) -> int:
    return max((position for position, cell in enumerate(cells, start=1) if cell), default=0)


def _sample(text: str, start: int, dialect: Dialect) -> Rows:
    found = [*lines(text, start, _WINDOW), *_last_lines(text, start)]
    rows = {row: dialect.split(row, line) for row, _, line in dict.fromkeys(found)}
    return {row: cells for row, cells in rows.items() if any(cells)}


def _last_lines(text: str, start: int) -> list[tuple[int, int, str]]:
    """The last lines that are no comments, however many of those follow."""
    for size in (_WINDOW, 32 * _WINDOW):
        found = lines(text, max(start, text.rfind("\n", 0, max(len(text) - size, 0))))
        if kept := [line for line in found if not re.match(rf"\s*+(?:{COMMENT}|$)", line[2])]:
            return kept[-500:]
    return list(lines(text, start, _WINDOW))


def _above_readings(text: str, dialect: Dialect, last: list[list[str]]) -> Rows:
    """The rows down to the first that is surely one of the table, which is included."""
    model = next((cells for cells in reversed(last) if sum(map(is_value, cells)) > 1), [""])
    numeric = [column for column, cell in enumerate(model) if is_value(cell)]
    labelled = not is_value(next(filter(None, model), "0"))
    rows, earlier = {}, False
    split = ((row, dialect.split(row, line)) for row, _, line in lines(text))
    for row, cells in islice((pair for pair in split if any(pair[1])), _MAX_PREAMBLE):
        rows[row], filled = cells, list(filter(None, cells))
        values = sum(map(is_value, filled))
        alike = sum(is_value(cells[column]) for column in numeric if column < len(cells))
        if labelled and alike > 1 and _filled(cells) <= len(model):
            break
        if is_value(filled[0]) and values > 1 and any(map(NUMBER.fullmatch, filled)):
            # Two such rows in succession are a table, if not the last one.
            if alike == len(numeric) or (earlier and 2 * values >= len(filled)):
                break
            earlier = 2 * values >= len(filled)
        else:
            earlier = False
    return rows


def _header_rows(above: list[list[str]], used: int) -> list[list[str]]:
    """Of the rows of words above a table that fills `used` columns, those that head it."""
    found: list[list[str]] = []
    for cells in reversed(above[-4:]):
        if len(cells) < used or (found and len(cells) != len(found[0]) and _filled(cells) != used):
            break
        found.insert(0, cells)
    # Units may leave cells empty, so the nearest row that covers the table gives the width.
    width = next((_filled(cells) for cells in reversed(found) if _filled(cells) >= used), 0)
    while found and _filled(found[0]) < width:
        del found[0]
    return [(cells + [""] * width)[:width] for cells in found] if width else []


def _declared_names(preamble: str) -> list[str]:
    if down := _DOWN.search(preamble):
        curves = re.findall(r"\n *([^#.\n]+?) *\.(\S*)", down[1])
        return [f"{name} ({unit})" if unit.strip(":") else name for name, unit in curves]
    across = "".join(match.groups("")) if (match := _ACROSS.search(preamble)) else ""
    return [name.strip("\"'") for name in re.findall(r"\"[^\"]*\"|'[^']*'|[^\s,]+", across)]


def find_table(text: str, separator: str | None) -> Table:
    last = _last_lines(text, 0)[-200:]
    dialect = Dialect(separator or find_separator([line for _, _, line in last]))
    rows = _above_readings(text, dialect, [dialect.split(row, line) for row, _, line in last])
    end = max(rows, default=0)
    source = {r: (at, line) for r, at, line in takewhile(lambda item: item[0] <= end, lines(text))}
    settings = [row for row in rows if _SETTING.match(source[row][1])]
    named = [row for row in rows if is_words(rows[row]) and _filled(rows[row]) > 1]
    # A channel may be named by a number, such as its depth.
    named = named or [row for row in list(rows)[-2:-1] if is_coordinate(rows[row][0])]
    # Only a header vouches for the rows above it: without one, a title must be plain text.
    heading = max(named + settings, default=0)
    first = next((row for row in rows if row > heading and not is_words(rows[row])), None)
    if first is None:
        raise ValueError("no row holds a location and a reading")
    start, preamble = source[first][0], {r: line for r, (_, line) in source.items() if r < first}
    for row, line in preamble.items():
        if row in rows and (layout := _NO_ROWS.search(line)):
            raise ValueError(f"row {row}: with {layout[0].strip()!r}, a line is not one reading")
    joined = "\n".join(preamble.values()).replace("\t", " ")

    sample = _sample(text, start, dialect)
    declared = _declared_names(joined) if heading in settings else []
    above = [declared] if len(declared) > 1 else [rows[row] for row in named if row < first]
    widths = Counter(map(_filled, sample.values()))
    used = max(widths, key=lambda width: (widths[width], width))
    if dialect.separator == " " and above and len(above[-1]) == used - 1:
        joining = replace(dialect, whole_stamps=True)
        if (whole := _sample(text, start, joining)) != sample:
            dialect, sample, used = joining, whole, used - 1
    headers = _header_rows(above, used)
    comment = _comment_header(preamble, heading if above else 0, dialect)
    is_comment = not headers and _filled(comment) >= used and (not above or not comment[0])
    if is_comment and (_filled(comment) == used or not comment[0]):
        headers = [comment[: _filled(comment)]]
    headers = names_first(headers or [cells[: _filled(cells)] for cells in above[-1:]])
    width = least = len(headers[0]) if headers else used
    sure = dialect.separator in "\t;|" or any('"' in preamble[row] for row in named[-1:])
    while headers and least > 2 and _holds_notes(headers[0], least - 1, sample, sure or is_comment):
        least -= 1
    nulls = [float(n.translate(TO_PYTHON)) for n in _NULL.findall(joined)]
    padded = {row: (cells + [""] * width)[:width] for row, cells in sample.items()}
    table = Table(dialect, start, headers, is_comment, width, least, padded, nulls)
    table.check(*next(dialect.blocks(text, start)), least)
    if not above:
        _check_bare_numbers(table, titled=first > min(rows))
    return table


def _comment_header(preamble: dict[int, str], below: int, dialect: Dialect) -> list[str]:
    """The words of the last comment under row `below`, where NumPy writes its header."""
    for row, line in reversed(preamble.items()):
        if row > below and (marker := re.match(rf"\s*+{COMMENT}", line)):
            cells = dialect.split(row, line[marker.end() :])
            return cells if is_words(cells) else []
    return []


def _holds_notes(names: list[str], column: int, sample: Rows, sure: bool) -> bool:
    cells = [cells[column] for cells in sample.values() if column < len(cells)]
    # A column that no row reaches may be the rest of a name with a separator in it.
    wordy = bool(sure or cells) and not any(map(is_value, cells))
    return wordy or bool(NOTE.fullmatch(names[column]))


def _check_bare_numbers(table: Table, titled: bool) -> None:
    (row, first), *others = table.sample.items()
    if first == [str(n) for n in range(table.width)] and others and "." in "".join(others[0][1]):
        raise ValueError(f"row {row}: a reading or pandas' column numbers? Add a header")
    whole = all(re.fullmatch(r"-?\d+,\d+", ",".join(c[-2:])) for c in table.sample.values())
    pairs = table.width % 2 == 0 and (titled or table.width > 2)
    if table.dialect.separator == "," and whole and pairs:
        raise ValueError(f"row {row}: commas may be decimal marks or separators; add a header")
