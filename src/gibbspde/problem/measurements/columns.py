"""Choose the columns of the coordinates and of the readings, or say why that takes the user."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress

from gibbspde.problem.measurements.cells import MISSING, NUMBER
from gibbspde.problem.measurements.names import (
    NOTE,
    are_coordinates,
    are_placeholders,
    bare,
    in_series,
    is_bookkeeping,
)
from gibbspde.problem.measurements.refusals import Refusal
from gibbspde.problem.measurements.table import Table
from gibbspde.problem.measurements.times import COMPACT, STAMP

Selection = str | int | Sequence[str | int] | None
MOST_COORDINATES = 4


@dataclass(frozen=True)
class Choice:
    axes: list[tuple[int, ...]]  # a column for each coordinate, or those of a date and its time
    timed: list[bool]  # whether each holds timestamps
    channels: dict[int, str]  # labels by column
    dated: list[int]  # coordinates that hold plain numbers under the name of a date


def _listed(selection: Selection) -> list[str | int]:
    if isinstance(selection, Iterable) and not isinstance(selection, str):
        return list(selection)
    return [] if selection is None else [selection]


def _kind(cells: list[str]) -> str:
    """What most of a column's cells hold: a number, date, clock, stamp (both) or words."""

    def kind(cell: str) -> str:
        if NUMBER.fullmatch(cell):
            return "number"
        if stamp := STAMP.fullmatch(cell):
            return "stamp" if stamp["hour"] and stamp["a"] else "date" if stamp["a"] else "clock"
        return "words"

    cells = [cell for cell in cells if not MISSING.fullmatch(cell)]
    if cells and all(map(COMPACT.fullmatch, cells)):
        return "date" if len(cells[0].removesuffix(".0")) == 8 else "stamp"
    kinds = list(map(kind, cells))
    return max(dict.fromkeys(kinds), key=kinds.count, default="number")


class _Columns:
    """What the header and the sampled rows tell about each column."""

    def __init__(self, table: Table) -> None:
        self.table, self.all = table, range(table.width)
        self.cells = [[cells[c] for cells in table.sample.values()] for c in self.all]
        self.kinds = [_kind(cells) for cells in self.cells]
        self.names = [" ".join(name.split()) for name in [*table.headers, [""] * table.width][0]]
        self.timed = {c for c in self.all if self.kinds[c] in ("stamp", "date", "clock")}
        self.placed = self.timed | set(compress(self.all, are_coordinates(self.names)))
        self.free = [c for c in self.all if any(self.cells[c]) or self.names[c]]
        while len(self.free) > 2 and NOTE.fullmatch(self.names[self.free[-1]]):
            self.free.pop()
        # Neither places nor readings: labels, and further on counters and uncertainties.
        self.aside = {c for c in self.all if self.kinds[c] == "words"}
        for cells in table.sample.values():  # and a time of day that readings go without
            if any(NUMBER.fullmatch(cells[c]) for c in self.all if c not in self.timed):
                self.aside |= {c for c in self.all if self.kinds[c] == "clock" and not cells[c]}
        if len(self.free) > 2:
            first, before = self.free[0], ["", *self.names]
            self.aside |= {c for c in self.free if is_bookkeeping(self.names[c], before[c])}
            if self._counts(first):
                if table.headers and self.names[first].lower() in ("", "#", "unnamed: 0"):
                    self.free.remove(first)  # pandas, R and loggers
                elif len(table.sample) > 2 and first not in self.placed:
                    self.aside.add(first)

    def _counts(self, column: int) -> bool:
        cells = self.cells[column]
        return any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))

    def find(self, name: str | int) -> int:
        if not isinstance(name, str):
            if isinstance(name, bool) or name not in self.all:
                raise self.refusal(f"a column is a name or a position from 0 to {self.all[-1]}")
            return int(name)
        for simplify in (str, bare, lambda text: bare(text).casefold()):
            for header in self.table.headers:
                # A unit in the request must be the file's: "T (K)" is no name for "T (°C)".
                found = [
                    column
                    for column, cell in enumerate(header)
                    if simplify(cell) == simplify(name)
                    and (bare(name) == name or bare(cell) == cell or _starts_with(cell, name))
                ]
                if len(found) > 1:
                    raise self.refusal(f"several columns are named {name!r}")
                if found:
                    return found[0]
        cause = "if names are garbled, pass encoding=" if self.table.headers else "no header fits"
        raise self.refusal(f"no column is named {name!r} ({cause})")

    def with_partners(self, columns: list[int]) -> list[tuple[int, ...]]:
        """The coordinates, where a date and a time of day make one, even if one alone was chosen."""
        axes: list[tuple[int, ...]] = [(c,) for c in columns]
        dates = [c for c in self.all if self.kinds[c] == "date"]
        for clock in (c for c in self.all if self.kinds[c] == "clock" and dates):
            date = min(dates, key=lambda c: abs(c - clock + 0.25))
            chosen = [axis for axis in axes if axis in ((date,), (clock,))]
            daily = clock in self.aside and len(set(self.cells[date])) == len(self.cells[date])
            if len(chosen) == 2 or (chosen and abs(date - clock) == 1 and not daily):
                axes[axes.index(chosen[0])] = (date, clock)
                axes = [axis for axis in axes if axis not in chosen]
        return axes

    def doubt(self, others: list[int], values: list[int], guessed: list[int]) -> str:
        """Why the header does not vouch for the `guessed` columns, or for passing over `others`."""
        names, value = self.names, values[-1]
        if value in guessed and (bare(names[value]).lower() == "x" or value in self.timed):
            return f"{names[value] or 'a time'} would be the value"
        if len(self.free) > 2 and (suspects := self.aside.intersection(guessed)):
            return f"column {min(suspects)} (from 0) looks like an index, an uncertainty or a label"
        if len(self.with_partners(self.free)) == 2:
            return ""
        if len(self.with_partners(others)) > (value not in guessed) and value != self.free[-1]:
            return "several columns are left"
        unnamed = self.table.plain or are_placeholders([names[c] for c in self.free[:-1]])
        if unnamed and not self.timed and len(self.free) <= MOST_COORDINATES + 1:
            return ""
        first = self.free[0]
        # A first column that is only passed over may be a label of any name.
        harmless = self.placed | ({first} - set(guessed))
        for c in sorted(set(others) - self.aside):
            like_value, like_first = (in_series(names[c], names[k]) for k in (value, first))
            if c not in harmless or (like_value and not (like_first and c in self.placed)):
                return f"column {c} (from 0) may hold readings as well as coordinates"
        return ""

    def refusal(self, cause: str, axes: Sequence[int] = (), values: Sequence[int] = ()) -> Refusal:
        """It lists the columns, and has the likeliest choice of them for its remedy."""
        left = [c for c in self.free if c not in {*axes, *values}]
        usable = [c for c in left if c not in self.aside]
        # The last column is the value, unless it cannot be.
        last = [c for c in usable[-1:] if c not in self.timed and bare(self.names[c]) != "x"]
        axes = axes or [c for c in usable if c in self.placed and (values or c not in last)]
        axes = axes or [c for c in usable + left if all(self.cells[c])][:1]
        values = values or [c for c in usable if c not in {*axes, *self.timed}] or left[-1:]
        listed = [name or c for c, name in enumerate(self.names)]
        remedy = {"coordinates": self._keys(axes), "value": self._keys(values)}
        cause = f"{cause}. The columns are {listed}; pass both coordinates= and value="
        return Refusal(min(self.table.sample), cause, remedy, skippable=False)

    def _keys(self, columns: Sequence[int]) -> Selection:
        """The shortest way to ask for the columns."""
        forms = [bare(name) for name in self.names], self.names
        keys = [next((f[c] for f in forms if f[c] and f.count(f[c]) == 1), c) for c in columns]
        return keys[0] if len(keys) == 1 else keys


def _starts_with(cell: str, name: str) -> bool:
    return f"{' '.join(cell.split())} (".startswith(f"{' '.join(name.split())} (")


def choose_columns(table: Table, coordinates: Selection, value: Selection) -> Choice:
    columns, asked = _Columns(table), _listed(value)
    chosen = [columns.find(name) for name in _listed(coordinates)]
    last = [columns.find(name) for name in asked]
    taken = [c for axis in columns.with_partners(chosen) for c in axis] + last
    free = [c for c in columns.free if c not in taken]
    inferred = free[-1:] if value is None else []
    others = [c for c in free if c not in inferred]
    leading = others if coordinates is None else []
    axes, values = chosen + leading, last + inferred
    if not axes or not values or len(set(axes + values)) < len(axes + values):
        raise columns.refusal("need distinct columns for the coordinates and the value")
    if (guessed := leading + inferred) and (cause := columns.doubt(others, values, guessed)):
        raise columns.refusal(cause, chosen, last)
    labels = [
        name if isinstance(name, str) else columns.names[column] or str(column)
        for name, column in zip(asked or inferred, values, strict=True)
    ]
    if len(set(labels)) < len(labels):
        labels = [f"{label} [{column}]" for label, column in zip(labels, values, strict=True)]
    joined = columns.with_partners(axes)
    timed = [axis[-1] in columns.timed for axis in joined]
    clocks = [re.fullmatch(r"(date|time|stamp|[ _/])+", columns.names[a[0]], re.I) for a in joined]
    dated = [k for k, clock in enumerate(clocks) if clock and not timed[k]]
    return Choice(joined, timed, dict(zip(values, labels, strict=True)), dated)
