"""From lines of text to cells: the separator, single rows, and whole blocks through pandas."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gibbspde.problem.measurements.times import STAMP
from gibbspde.tools.arrays import Array

NUMBER = re.compile(r"[+-]?(?:\d++[.,]?\d*+|[.,]\d++)(?:[edq][+-]?\d++)?", re.I | re.A)
TO_PYTHON = str.maketrans(",dDqQ", ".eeee")  # a NUMBER as float() takes it
MISSING = re.compile(r"|[+-]?nan|n/?a", re.I)
# Spreadsheet errors (#N/A, #DIV/0!, ####) start with # too, but stand for a cell.
COMMENT = r"(?!#(?:N/?[ABDV]\b|[A-Z/0]+[!?]|##++[ \t]*+[,;]?[ \t]*+[-\d]))(?:[#%!]++|//)"
_BLOCK, _MAX_LINE, _MAX_CELLS = 2**19, 10**6, 16384


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or STAMP.fullmatch(cell))


def lines(text: str, start: int = 0, size: int | None = None) -> Iterator[tuple[int, int, str]]:
    """Row number, offset and text of the filled lines that begin in `size` characters from `start`."""
    row, counted = 0, 0
    for match in re.compile(r"\n(.+)").finditer(text, start):
        if size is not None and match.start() > start + size:
            return
        row, counted = row + text.count("\n", counted, match.start(1)), match.start(1)
        if len(match[1]) > _MAX_LINE:
            raise ValueError(f"row {row}: a line of over {_MAX_LINE} characters is no table row")
        yield row, match.start(), match[1]


def find_separator(last_lines: list[str]) -> str:
    # Titles and notes may hold any punctuation, so the lines richest in numbers decide.
    votes: Counter[str] = Counter()
    for line in last_lines:
        words = re.findall(r'[^\s,;|"]+', line)
        votes[_separator(line)] += int(100 * (sum(map(is_value, words)) / max(len(words), 1)) ** 3)
    separator = max(votes, key=votes.__getitem__, default=",")
    return " " if separator == "\t" and votes[" "] >= 100 else separator  # aligned by hand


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


@dataclass(frozen=True)
class Dialect:
    """How lines divide into cells. `whole_stamps` keeps a date and a time together among spaces."""

    separator: str
    whole_stamps: bool = False

    def _clean(self, text: str) -> str:
        """Empty the lines that hold no cells, and protect the spaces that separate none."""
        empty = rf'(?:[^\S\n]|[{self.separator}]|"")*+'
        skipped = rf"\n(?![\d\n])[^\S\n]*+(?:{COMMENT}.*|[-=]{{3}}[-= \t]*+|{empty})(?=\n)"
        text = re.sub(skipped, "\n", text)
        if self.separator != " ":
            return text
        text = text.replace("\t", " ")
        text = text if text.isascii() else re.sub(r"[^\S\n ]", " ", text)
        if any(sign in text for sign in ("(", "[", " / ")):  # a unit stays with its name
            unit = r"((?<=[^)\]\s]) ++)?[(\[][^()\[\]\n]*+[)\]]|(?<! ) ++/ ++"
            text = re.sub(unit, lambda match: re.sub(" +", "\xa0", match[0]), text)
        if ":" in text:
            text = re.sub(r" (?<=\d )(?=[AaPp][Mm]\s|[+-]\d\d:\d\d\s)", "\xa0", text)
        if self.whole_stamps:
            text = re.sub(r" (?<=\d ) *+(?=\d\d?:\d\d)", "\xa0", text)
        return text

    def split(self, row: int, line: str) -> list[str]:
        """The cells of one line; none for a comment or a blank."""
        line = self._clean(f"\n{line}\n").strip(" \n")
        try:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        except csv.Error as error:
            raise ValueError(f"row {row}: {error}") from None
        if len(cells) > _MAX_CELLS:
            raise ValueError(f"row {row}: {len(cells)} cells exceed the size limit")
        return [cell.strip() for cell in cells]

    def misfit(self, text: str, least: int, most: int) -> re.Match[str] | None:
        """The first line with an open quote, under `least` cells, or text past the first `most`."""
        spaced, sep = self.separator == " ", re.escape(self.separator)
        cell = rf"[^{sep}\n]*+" if not spaced else r"(?:[^ \n]++|(?<=\"))"
        if '"' in text:
            cell = rf'(?> *+(?:"[^"\n]*+")++| *+(?!")){cell}'
        more = rf"(?:{sep}{'++' * spaced}{cell}){{{least - 1},{most - 1}}}+"
        return re.search(rf'\n(?! *+{cell}{more}(?:[^\S\n]|{sep}|"")*+\n)(.+)', text)

    def blocks(self, text: str, start: int) -> Iterator[tuple[int, str]]:
        """Cleaned runs of lines from `start` on, each after the number of its first row."""
        row = text.count("\n", 0, start) + 1
        while start < len(text) - 1:
            end = text.find("\n", min(start + _BLOCK, len(text) - 1))
            block = self._clean(text[start : end + 1])
            yield row, block
            row, start = row + block.count("\n") - 1, end

    def columns(self, row: int, block: str, wanted: list[int]) -> tuple[Array, dict[int, Array]]:
        """The numbers of a block's filled rows, and their cells in the `wanted` columns."""
        content = block.encode(errors="replace")
        breaks = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
        filled = np.flatnonzero(np.diff(breaks) > 1)
        header = self.separator.join(map(str, range(max(wanted) + 1))).encode()
        frame = pd.read_csv(
            io.BytesIO(header + content), sep=r"\s+" if self.separator == " " else self.separator,
            usecols=wanted, index_col=False, dtype=object, na_filter=False, skipinitialspace=True,
            skip_blank_lines=False, low_memory=False,
        )  # fmt: skip
        return row + filled, {column: frame[str(column)].to_numpy()[filled] for column in wanted}
