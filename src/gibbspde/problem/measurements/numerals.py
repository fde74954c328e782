"""From columns of cells to numbers, and the doubts that only a whole file can settle."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection

import numpy as np
import pandas as pd

from gibbspde.problem.measurements.cells import MISSING, NUMBER, TO_PYTHON
from gibbspde.problem.measurements.times import LACKING
from gibbspde.tools.arrays import Array

_FILL = re.compile(
    r"-?(999+\.(0|9+)|99\.9+|[67]999\.0|888+\.8+|3276[78]\.0|(1|9\.9\d*|3\.40\d*)e\+(20|3\d))"
    r"|-99\.0|-127\.0|65535\.0|-999+\.25"
)


class Numbers:
    """Converts blocks of cells, and keeps the evidence on their decimal mark."""

    def __init__(self, decimal: str | None, missing: Collection[str]) -> None:
        self.decimal, self.missing = decimal, missing
        number = NUMBER.pattern.replace("[.,]", f"[{decimal or '.,'}]")
        self.unusual = re.compile(rf"\n(?!{number} *+\n)(?!\Z)(.*)", NUMBER.flags)
        self.counts: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self.pointed: defaultdict[int, set[bool]] = defaultdict(set)
        self.all_grouped = True

    def _rewrite(self, match: re.Match[str]) -> str:
        """An unusual cell as a usual one; nan if it is missing, and inf if it is no number."""
        cell = match[1].strip()
        if MISSING.fullmatch(cell) or cell in self.missing:
            return "\nnan"
        if self.decimal and (groups := _thousands(cell, self.decimal)):
            cell = re.sub(r"[^-\d]", "", groups[1]) + (groups[2] or "")
        cell = re.sub(r"(?<=\.\d{4})(\d*+)([+-]\d{3})$", r"\1e\2", cell)  # Fortran drops E past 99
        return "\ninf" if self.unusual.match(f"\n{cell}\n") else f"\n{cell}"

    def convert(self, column: int, rows: Array, cells: Array, *, required: bool) -> Array:
        """The cells' numbers, with NaN for those that are missing and not `required`."""
        codes, distinct = pd.factorize(cells)
        text = self.unusual.sub(self._rewrite, "\n".join(["", *distinct, ""]))
        numbers = np.array(text.translate(TO_PYTHON).split("\n")[1:-1], float)[codes]
        for bad in np.flatnonzero(~np.isfinite(numbers) if required else np.isinf(numbers))[:1]:
            cell, cause = cells[bad].strip(), LACKING
            if np.isinf(numbers[bad]):
                cause = f"{cell!r} is not a finite number"
                if any(_thousands(cell, mark) for mark in ".,") or NUMBER.fullmatch(cell):
                    cause += "; for another decimal mark or groups of thousands, pass decimal="
                elif not required:
                    cause += f"; if it stands for no reading, pass missing={cell!r}"
            raise ValueError(f"row {rows[bad]}: {cause}")
        for mark in ".,":
            self.counts[mark] += text.count(mark)
            if mark in text and mark not in self.examples:
                first = next(n for n in np.flatnonzero(~np.isnan(numbers)) if mark in cells[n])
                self.examples[mark] = f"row {rows[first]}: {cells[first].strip()!r}"
        if self.all_grouped:
            ungrouped = r"\n(?![+-]?[1-9]\d{0,2}[.,]\d{3} *\n)[^.,\n]*+[.,]"
            self.all_grouped = not re.search(ungrouped, text)
            points, filled = text.count("."), len(distinct) - text.count("nan")
            self.pointed[column] |= {p for p, n in ((True, points), (False, filled - points)) if n}
        return numbers

    def check_mark(self, separator: str) -> None:
        """Refuse numbers that another decimal mark would read differently."""
        if self.decimal or not self.examples:
            return
        advice = "pass decimal='.' or decimal=','"
        rarest = self.examples[min(self.examples, key=self.counts.__getitem__)]
        if len(self.examples) > 1:
            raise ValueError(f"{rarest} differs from others in its decimal mark; {advice}")
        # A point is doubted only where a decimal-comma locale is likely: 1.234 is usually just that.
        uneven = separator == "\t" and any(len(kinds) > 1 for kinds in self.pointed.values())
        if self.all_grouped and ("," in self.examples or separator == ";" or uneven):
            raise ValueError(f"{rarest} may hold decimals or thousands; {advice}")


def _thousands(cell: str, mark: str) -> re.Match[str] | None:
    other = "," if mark == "." else "."
    return re.fullmatch(rf"([+-]?[1-9]\d{{0,2}}(?:[{other}'’\s]\d{{3}})+)([{mark}]\d*)?", cell)


def fill_values(column: Array, *, anywhere: bool) -> set[float]:
    """The numbers that loggers write for "no reading", where they stand apart from the others.

    With `anywhere`, the most usual of them count even in the midst of the others.
    """
    distinct = np.unique(column[~np.isnan(column)])
    ends = np.concatenate([distinct[:5], distinct[-5:]]).tolist()
    found = {n for n in ends if _FILL.fullmatch(str(n))}
    others = distinct[~np.isin(distinct, list(found))]
    if len(others):
        low, high = float(others[0]), float(others[-1])
        found = {n for n in found if max(low - n, n - high) > max(high - low, abs(n) / 2)}
    usual = distinct[np.isin(distinct, [-999.25, *(1 - 10**n for n in range(4, 8))])]
    return found | set(usual.tolist() if anywhere else [])
