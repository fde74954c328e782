"""Choose the columns of the coordinates and of the readings, or say why that takes the user."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gibbspde.problem.measurements.cells import MISSING, NUMBER
from gibbspde.problem.measurements.names import (
    NOTE,
    are_placeholders,
    bare,
    in_series,
    is_bookkeeping,
    is_coordinate,
)
from gibbspde.problem.measurements.table import Table
from gibbspde.problem.measurements.times import STAMP

Selection = str | int | Sequence[str | int] | None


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


def _find(table: Table, name: str | int) -> int:
    if not isinstance(name, str):
        if isinstance(name, bool) or name not in range(table.width):
            last = table.width - 1
            raise ValueError(f"a column is a name or a position from 0 to {last}: {name!r}")
        return int(name)
    for simplify in (str, bare, lambda text: bare(text).casefold()):
        for header in table.headers:
            # A unit in the request must be the file's: "T (K)" is no name for "T (°C)".
            found = [
                column
                for column, cell in enumerate(header)
                if simplify(cell) == simplify(name)
                and (bare(name) == name or bare(cell) == cell or _starts_with(cell, name))
            ]
            if len(found) > 1:
                raise ValueError(
                    f"several columns are named {name!r}; add the unit or give a position: {header}"
                )
            if found:
                return found[0]
    names = f"the header has {table.headers} (if garbled, pass encoding=)"
    raise ValueError(f"no column is named {name!r}: {names if table.headers else 'no header'}")


def _starts_with(cell: str, name: str) -> bool:
    return f"{' '.join(cell.split())} (".startswith(f"{' '.join(name.split())} (")


def _kind(cells: list[str]) -> str:
    """What most of a column's cells hold: a number, date, clock, stamp (both), words or nothing."""

    def kind(cell: str) -> str:
        if NUMBER.fullmatch(cell):
            return "number"
        if stamp := STAMP.fullmatch(cell):
            return "stamp" if stamp["hour"] and stamp["a"] else "date" if stamp["a"] else "clock"
        return "words"

    kinds = [kind(cell) for cell in cells if not MISSING.fullmatch(cell)]
    return max(dict.fromkeys(kinds), key=kinds.count, default="nothing")


class _Columns:
    """What the header and the sampled rows tell about each column."""

    def __init__(self, table: Table) -> None:
        self.table, self.all = table, range(table.width)
        self.cells = [[cells[c] for cells in table.sample.values()] for c in self.all]
        self.kinds = [_kind(cells) for cells in self.cells]
        self.names = [" ".join(name.split()) for name in [*table.headers, [""] * table.width][0]]
        self.timed = [kind in ("stamp", "date", "clock") for kind in self.kinds]
        self.placed = [self.timed[c] or is_coordinate(self.names[c]) for c in self.all]
        labelled = [any(header[c] for header in table.headers) for c in self.all]
        self.free = [c for c in self.all if any(self.cells[c]) or labelled[c]]
        while len(self.free) > 2 and self._is_note(self.free[-1]):
            self.free.pop()
        self.doubtful = {
            c for c in self.free if table.headers and not labelled[c] and not self.timed[c]
        }
        if len(self.free) > 2:
            first, before = self.free[0], ["", *self.names]
            self.doubtful |= {c for c in self.free if is_bookkeeping(self.names[c], before[c])}
            if self._counts(first):
                name = self.names[first].lower()
                if table.headers and name in ("", "#", "unnamed: 0"):  # pandas, R and loggers
                    self.free.remove(first)
                elif len(table.sample) > 2 and not name.startswith("x"):
                    self.doubtful.add(first)

    def _is_note(self, column: int) -> bool:
        return self.kinds[column] != "number" and bool(NOTE.fullmatch(self.names[column]))

    def _counts(self, column: int) -> bool:
        cells = self.cells[column]
        if cells[0] not in ("0", "1") or not all(re.fullmatch(r"\d{1,15}", c) for c in cells):
            return False
        steps, rows = np.diff([int(cell) for cell in cells]), np.diff(list(self.table.sample))
        # The sample leaves out the middle of a long file.
        return bool(np.all((steps == 1) | ((rows > 1) & (steps > rows / 2) & (len(cells) > 200))))

    def with_partners(self, columns: list[int]) -> list[tuple[int, ...]]:
        """The coordinates, where a date and a time of day make one, even if one alone was chosen."""
        axes: list[tuple[int, ...]] = [(c,) for c in columns]
        for clock in (c for c in self.all if self.kinds[c] == "clock"):
            for date in sorted(self.all, key=lambda c: abs(c - clock + 0.25)):
                compact = re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", self.cells[date][0])
                if self.kinds[date] == "date" or compact:
                    chosen = [axis for axis in axes if axis in ((date,), (clock,))]
                    if len(chosen) == 2 or (chosen and abs(date - clock) == 1):
                        axes[axes.index(chosen[0])] = (date, clock)
                        axes = [axis for axis in axes if axis not in chosen]
                    break
        return axes

    def could_be_readings(self, columns: list[int], values: list[int]) -> list[int]:
        """Those of the columns that the user did not choose, and whose names are no coordinates'."""
        names = self.names
        if not self.table.headers or (
            self.table.header_is_comment
            and not self.placed[self.free[0]]
            and not in_series(*names[-2:])
        ):
            return [c for c in columns if not self.timed[c]] if any(self.timed) else []
        first = self.free[0]
        if len(self.free) < 3 or are_placeholders([names[c] for c in self.free[:-1]]):
            return []
        return [
            c
            for c in columns
            if self.kinds[c] in ("number", "nothing")
            and c not in self.doubtful
            and (
                (not self.placed[c] and (c != first or in_series(names[c], names[values[0]])))
                or (in_series(names[c], names[values[0]]) and not in_series(names[c], names[first]))
            )
        ]

    def refuse(self, cause: str, axes: list[int], values: list[int]) -> ValueError:
        """An error that lists the columns, and shows the likeliest call."""
        short = [bare(name) for name in self.names]
        keys = [
            next((names[c] for names in (short, self.names) if names[c] and names.count(names[c]) == 1), c)
            for c in self.all
        ]  # fmt: skip
        usable = [c for c in self.free if c not in axes + values and self.kinds[c] != "words"]
        usable = [c for c in usable if c not in self.doubtful or self.placed[c]]
        rest = usable if values else [c for c in usable if c != usable[-1] or short[c] == "x"]
        axes = axes or [c for c in rest if self.placed[c]] or usable[:1]
        values = values or [c for c in usable if c not in axes and self.kinds[c] == "number"]
        message = f"row {min(self.table.sample)} onwards: {cause}. The columns are "
        message += str([name or c for c, name in enumerate(self.names)])
        if axes and values and not set(axes) & set(values):
            where, what = (
                [keys[c] for c in cs] if cs[1:] else keys[cs[0]] for cs in (axes, values)
            )
            message += "; pass both coordinates= and value=, such as "
            message += f"read_measurements(path, coordinates={where!r}, value={what!r})"
        return ValueError(message)


def choose_columns(table: Table, coordinates: Selection, value: Selection) -> Choice:
    columns, asked = _Columns(table), _listed(value)
    chosen = [_find(table, name) for name in _listed(coordinates)]
    last = [_find(table, name) for name in asked]
    taken = [c for axis in columns.with_partners(chosen) for c in axis] + last
    free = [c for c in columns.free if c not in taken]
    inferred = free[-1:] if value is None else []
    others = [c for c in free if c not in inferred]
    leading = others if coordinates is None else []
    axes, values = chosen + leading, last + inferred
    cause = ""
    if not axes or not values or len(set(axes + values)) < len(axes + values):
        cause = "need distinct columns for the coordinates and the value"
    elif coordinates is not None and value is not None:
        pass
    elif len(columns.with_partners(free)) > 1 and columns.free[-1] not in values:
        cause = "several columns are left"
    elif suspects := columns.doubtful.intersection(leading + inferred):
        cause = f"column {min(suspects)} (from 0) looks like an index or an uncertainty"
    elif inferred and bare(columns.names[inferred[0]]).lower() == "x":
        cause = "x would be the value"
    elif inferred and columns.timed[inferred[0]] and len(table.sample) > 1:
        cause = "a time would be the value"
    elif unclear := columns.could_be_readings(others, values):
        cause = f"column {unclear[0]} (from 0) may hold readings as well as coordinates"
    elif len(leading) > 1 and any(columns.kinds[c] == "words" for c in leading + inferred):
        cause = "a column holds words"
    if cause:
        raise columns.refuse(cause, chosen, last)
    labels = [
        name if isinstance(name, str) else columns.names[column] or str(column)
        for name, column in zip(asked or inferred, values, strict=True)
    ]
    if len(set(labels)) < len(labels):
        labels = [f"{label} [{column}]" for label, column in zip(labels, values, strict=True)]
    joined = columns.with_partners(axes)
    timed = [columns.timed[axis[-1]] for axis in joined]
    clocks = [re.fullmatch(r"(date|time|stamp|[ _/])+", columns.names[a[0]], re.I) for a in joined]
    dated = [k for k, clock in enumerate(clocks) if clock and not timed[k]]
    return Choice(joined, timed, dict(zip(values, labels, strict=True)), dated)
