"""From a text file or a workbook to text with one row a line."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl

MAX_BYTES = 200_000_000
_TOO_LARGE = f"exceeds the limit of {MAX_BYTES // 10**6} MB"
_UNCOMPUTED = "=formula never computed (open and save the workbook in a spreadsheet program)"
# A line with an odd number of quotes, and the lines that it takes to close its cells.
_BROKEN_ROW = re.compile(
    r'\n(?=(?:[^"\n]*+"[^"\n]*+")*+[^"\n]*+")(?![#%!])'
    r'(?:[^"\n]*+(?<![^\s,;|"])"[^"]*+"(?![^\s,;|"]))++[^"\n]*+(?=\n)'
)


def load(
    path: Path, encoding: str | None, sheet: str | None, decimal: str | None
) -> tuple[str, str | None]:
    """The text, with a line break before and after every row, and a workbook's separator."""
    with path.open("rb") as file:
        # A pipe has no size, so the read is bounded too.
        if path.stat().st_size > MAX_BYTES or len(content := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise ValueError(f"the file {_TOO_LARGE}")
    if content.startswith(b"PK\x03\x04"):
        text, separator = _workbook_text(content, sheet, decimal or "."), "|"
    elif sheet is not None:
        raise ValueError("sheet= was given, but this is not an .xlsx workbook")
    else:
        text, separator = _decode(content, encoding), None
    del content
    for old, new in ("\r\n", "\n"), ("\r", "\n"), ("\u2212", "-"), ("\u2013", "-"):
        text = text.replace(old, new)
    text = f"\n{text}\n"
    return _BROKEN_ROW.sub(_on_one_line, text) if '"' in text else text, separator


def _on_one_line(match: re.Match[str]) -> str:
    row = match[0][1:]
    if re.search(r"\n *[-\d.][-\d.:/ T]*+[,;|\t] *[-\d.]", row):  # stray quotes around readings
        return match[0]
    return "\n" + row.replace("\n", " ") + "\n" * row.count("\n")  # later rows keep their numbers


def _decode(content: bytes, encoding: str | None) -> str:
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


def _workbook_text(content: bytes, sheet: str | None, mark: str) -> str:
    # pandas' own engine, called directly: read_excel turns errors and formulas into empty cells.
    def sheets(results: bool) -> dict[str, Any]:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state them wrongly
        return {page.title: page for page in book.worksheets}

    def rows(title: str) -> Iterator[list[str]]:
        formulas = sheets(False)[title].rows if has_formulas else None
        for row in pages[title].rows:
            cells = [_cell_text(cell.value, mark) for cell in row]
            for column, source in enumerate(next(formulas) if formulas else ()):
                # Programs that cannot compute a formula store nothing, or 0, as its result.
                cell = row[column]
                stand_in = cell.value is None or (never_computed and cell.value == 0)
                if stand_in and cell.data_type == "n" and source.data_type == "f":
                    cells[column] = _UNCOMPUTED
            yield cells

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"unpacked, it {_TOO_LARGE}")
            never_computed = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
            parts = map(archive.read, archive.namelist())
            has_formulas = any(re.search(rb"[<:]f[ >/]", part) for part in parts)
        pages = sheets(True)
        filled = [title for title in pages if any(any(cells[1:]) for cells in rows(title))]
        chosen = filled[0] if sheet is None and len(filled) == 1 else sheet
        text, lengths, width = io.StringIO(), [], 1
        writer = csv.writer(text, delimiter="|", lineterminator="\n")
        for cells in rows(chosen) if chosen in filled else ():
            writer.writerow(cells or [""])
            lengths.append(len(cells) or 1)
            width = max(width, len(cells))
            if width * len(lengths) > MAX_BYTES:
                raise ValueError(f"its used range {_TOO_LARGE}")
    except Exception as error:  # a damaged workbook fails in many ways
        raise ValueError(f"cannot be read as an .xlsx workbook: {error}") from None
    if chosen not in filled:
        raise ValueError(f"pass sheet= with one of the sheets that hold a table: {filled}")
    lines = zip(text.getvalue().split("\n"), lengths, strict=False)
    return "\n".join(line + "|" * (width - length) for line, length in lines)


def _cell_text(value: object, mark: str) -> str:
    if isinstance(value, float):  # exact, and never like a group of thousands
        return f"{value:.16e}".replace(".", mark)
    if isinstance(value, datetime.datetime):  # a date may have its time in the next column
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else re.sub(r"[\r\n]", " ", str(value)).strip()
