"""From the bytes of a text file or a workbook to rows of cells."""

import io
import re
import zipfile
from collections import Counter
from contextlib import suppress
from typing import Any

import openpyxl
import pandas as pd

Rows = dict[int, list[str]]  # cells by row number in the file
MAX_BYTES = _MAX_CELLS = 20_000_000
_MINUS_SIGNS = str.maketrans("\u2212\u2013", "--")
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([edq][+-]?\d+)?", re.I | re.A)
# Spreadsheet errors (#N/A, #DIV/0!, ####) start with # too, but stand for a cell.
_COMMENT = re.compile(r"(?!#(N/?[ABDV]\b|[A-Z/0]+[!?]|##+\s*[,;\t]?\s*[-\d]))([#%!]+|//)")


def decode(content: bytes, encoding: str | None) -> str:
    for unicode in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8"):
        if content.startswith("\ufeff".encode(unicode)):
            encoding = encoding or unicode
    if encoding is None and b"\0" in content[:20]:  # UTF-16 without its mark
        encoding = "utf-16-be" if content[:20:2].count(0) > 4 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble names.
        text = content.decode(encoding or "cp1252", errors="replace")
    if "\0" in text or content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is neither text nor .xlsx; save it as one, or pass encoding=")
    return text.lstrip("\ufeff").rstrip("\x1a")


def text_rows(text: str) -> tuple[Rows, Rows, str]:
    """The rows, the last comment above the numbers (NumPy's header) and the separator."""
    lines, comment, in_preamble = {}, {}, True
    for row, line in enumerate(re.split(r"\r\n?|\n", text.translate(_MINUS_SIGNS)), start=1):
        if marker := _COMMENT.match(line.lstrip()):
            if in_preamble and line.count('"') % 2 == 0:
                comment = {row: line.lstrip()[marker.end() :]}
        elif not re.fullmatch(r"\s*([-=]{3}[-=\s]*)?", line):
            lines[row] = line
            in_preamble = in_preamble and not NUMBER.match(line.strip())
    # Titles and notes may hold any punctuation, so the lines richest in numbers decide.
    votes: Counter[str] = Counter()
    for line in list(lines.values())[-200:]:
        words = re.findall(r'[^\s,;|"]+', line)
        votes[_separator(line)] += int(100 * (count_numbers(words) / max(len(words), 1)) ** 3)
    separator = max(votes, key=votes.__getitem__, default=",")
    if separator == "\t" and votes[" "] >= 100:  # aligned by hand, with tabs and spaces
        separator = " "
    comments = {}
    with suppress(ValueError):
        comments = _split(comment, separator)
    return _split(lines, separator), comments, separator


def _separator(line: str) -> str:
    line = re.sub(r'"[^"]*"', "0", line)
    for separator in ";|":
        if separator in line:
            return separator
    words = line.split()
    if "," in line and (
        len(words) < 2 or any(w[-1] == "," or not NUMBER.fullmatch(w) for w in words if "," in w)
    ):
        return "\t" if re.search(r"[^,\s] *\t", line.strip()) else ","
    return "\t" if "\t" in line.lstrip() else " "


def _split(lines: dict[int, str], separator: str) -> Rows:
    texts = list(lines.values())
    if separator == " ":  # no-break spaces keep a unit in the cell of its name
        unit = re.compile(r"((?<=[^)\]]) )?[(\[][^()\[\]]*[)\]]| / ")
        texts = [unit.sub(lambda m: m[0].replace(" ", "\xa0"), " ".join(t.split())) for t in texts]
    width = 1 + max((text.count(separator) for text in texts), default=0)
    if width > 16384 or width * len(texts) > _MAX_CELLS:
        raise ValueError(f"{len(texts)} rows of up to {width} cells exceed the size limit")
    rows, numbers = {}, iter(lines)
    try:
        # Unlike the C engine, this one tells a cell that is absent from one that is empty.
        frame = pd.read_csv(
            io.StringIO("\n".join(texts)), sep=separator, names=range(width), dtype=object,
            engine="python", na_filter=False, skipinitialspace=True, skip_blank_lines=False,
        )  # fmt: skip
    except pd.errors.ParserError as error:
        quoted = [row for row in lines if '"' in lines[row]] or list(lines)
        suspect = max(quoted, key=lambda row: lines[row].count('"') % 2)
        raise ValueError(f"row {suspect} or below: unbalanced quotes ({error})") from None
    for record in frame.to_numpy().tolist():
        cells = [cell for cell in record if isinstance(cell, str)]
        rows[next(numbers)] = [cell.strip() for cell in cells]
        for _ in range("".join(cells).count("\n")):  # a quoted cell may span lines
            next(numbers)
    return rows


def workbook_rows(content: bytes, sheet: str | None, decimal: str | None) -> Rows:
    # pandas' own engine, called directly: read_excel turns errors and formulas into empty cells.
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"unpacked, it exceeds the limit of {MAX_BYTES // 10**6} MB")
            never_computed = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        results = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(content))
    except Exception as error:  # a damaged workbook fails in many ways
        raise ValueError(f"cannot be read as an .xlsx workbook: {error}") from None
    filled = [page.title for page in results.worksheets if page.max_column > 1]
    if sheet not in filled and (sheet is not None or len(filled) != 1):
        raise ValueError(f"pass sheet= with one of the sheets that hold a table: {filled}")
    page = results[sheet or filled[0]]
    if page.max_row * page.max_column > _MAX_CELLS // 10:
        raise ValueError(f"the used range {page.dimensions} exceeds the size limit")

    def as_text(cell: Any) -> str:
        # Programs that cannot compute a formula store nothing, or 0, as its result.
        stand_in = cell.value is None or (never_computed and cell.value == 0)
        source = formulas[page.title][cell.coordinate] if stand_in else cell
        if cell.data_type == "n" and source.data_type == "f":
            return "=formula never computed (open and save the workbook in a spreadsheet program)"
        if isinstance(cell.value, float):  # exact, and never like a group of thousands
            return f"{cell.value:.16e}".replace(".", decimal or ".")
        return "" if cell.value is None else str(cell.value).translate(_MINUS_SIGNS).strip()

    rows = {row: [as_text(cell) for cell in cells] for row, cells in enumerate(page.rows, start=1)}
    return {row: cells for row, cells in rows.items() if not _COMMENT.match(cells[0])}


def count_numbers(cells: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
