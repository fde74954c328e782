"""Read sensor locations and readings from a text table or a workbook, as people save them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np

from gibbspde.problem.measurements.cells import NUMBER, TO_PYTHON
from gibbspde.problem.measurements.columns import Choice, Selection, choose_columns
from gibbspde.problem.measurements.files import load
from gibbspde.problem.measurements.numerals import Numbers, fill_values
from gibbspde.problem.measurements.table import Table, find_table
from gibbspde.problem.measurements.times import Times
from gibbspde.tools.arrays import Array
from gibbspde.tools.errors import announce


@dataclass(frozen=True, eq=False)
class Measurements:
    """Readings in file order: `locations` (k, dimension), `values` (k,) and `channels` (k,).

    A reading's channel is the name of its column.

    >>> Measurements(np.array([[0.1], [0.4]]), np.array([2.5, 3.0])).locations.shape
    (2, 1)
    """

    locations: Array
    values: Array
    channels: Array | None = None


def read_measurements(
    path: str | os.PathLike[str],
    *,
    coordinates: Selection = None,
    value: Selection = None,
    missing: float | str | Sequence[float | str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Measurements:
    """Read k readings as read-only locations (k, dimension), values (k,) and channels (k,).

    Empty and NaN readings are left out with a `TrustWarning`. Anything else that is ambiguous or
    no finite number is a `ValueError` with file, row and cause.

    Args:
        path: a text table or .xlsx, up to 200 MB (a workbook counts unpacked).
        coordinates: names, with or without their units, or positions from 0; by default the
            columns before the value. Timestamps become seconds from the file's first.
        value: a column, by default the last, or several, which are read row by row.
        missing: the numbers or words that stand for no reading. Likely ones, such as -9999, are
            kept with a `TrustWarning` until they are listed here; `[]` says that there are none.
        dayfirst: whether 01/02/2024 is in February, where the dates do not tell.
        decimal: "." or ","; settles 1,234 and permits thousands separators.
        encoding: replaces the default: Unicode, failing that Windows-1252.
        sheet: one of several sheets.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rod.csv")
    ...     _ = path.write_text("Heated rod\\nx (cm);T (K)\\n10;369,3\\n14;353,5\\n")
    ...     rod = read_measurements(path, coordinates="x", value="T")
    >>> rod.locations.tolist(), rod.values.tolist()
    ([[10.0], [14.0]], [369.3, 353.5])
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True or False, got {dayfirst!r}")
    marks = [] if missing is None else np.array(missing, object).ravel().tolist()
    if not all(isinstance(mark, str | Real) and not isinstance(mark, bool) for mark in marks):
        raise ValueError(f"missing must be a number, a word or a list of them, got {missing!r}")
    wary = missing is None or bool(marks)
    try:
        text, separator = load(Path(path), encoding, sheet, decimal)
        table = find_table(text, separator)
        choice = choose_columns(table, coordinates, value)
        nulls = table.nulls if wary else []
        places, readings, doubts = _read(text, table, choice, marks, nulls, dayfirst, decimal)
        del text
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    doubts += _fill_doubts(places, readings, choice, marks) if wary else []
    for k in choice.dated:
        if places[:, k].min() > 30_000 and places[:, k].max() < 60_000:
            doubts.append(
                f"coordinate {k} looks like a spreadsheet's day numbers, and was kept as it is; "
                "for seconds, format the column as dates before saving, or multiply by 86400"
            )
    announce(f"{os.fspath(path)}: {doubt}" for doubt in doubts)
    kept, labels = ~np.isnan(readings), np.array(list(choice.channels.values()), object)
    if kept.shape[1] == 1:  # spare the copies
        arrays = places, readings[:, 0], np.broadcast_to(labels, len(places))
    else:
        channels = np.broadcast_to(labels, kept.shape)[kept]
        arrays = np.repeat(places, kept.sum(axis=1), axis=0), readings[kept], channels
    for array in arrays:
        array.flags.writeable = False
    return Measurements(*arrays)


def _read(
    text: str,
    table: Table,
    choice: Choice,
    marks: list[float | str],
    nulls: list[float],
    dayfirst: bool | None,
    decimal: str | None,
) -> tuple[Array, Array, list[str]]:
    """Coordinates and readings of the rows that have any, NaN where left out, and a warning."""
    words = {mark.strip() for mark in marks if isinstance(mark, str)}
    fills = [float(mark) for mark in marks if not isinstance(mark, str)]
    fills += [float(word.translate(TO_PYTHON)) for word in words if NUMBER.fullmatch(word)]
    nulls = [null for null in nulls if null not in fills]
    numbers = Numbers(decimal, words)
    times = {k: Times(dayfirst) for k, timed in enumerate(choice.timed) if timed}
    wanted = sorted({*choice.channels, *(column for axis in choice.axes for column in axis)})
    place_blocks, reading_blocks, masks, count = [], [], [], 0
    gaps: list[int] = []
    for rows, cells in table.blocks(text, wanted):
        block = np.column_stack(
            [numbers.convert(c, rows, cells[c], required=False) for c in choice.channels]
        )
        empty = np.isnan(block) | np.isin(block, nulls)
        block[empty | np.isin(block, fills)] = np.nan
        if words:  # what the user listed is left out without a warning
            empty &= ~np.column_stack([_among(cells[c], words) for c in choice.channels])
        count += int(empty.sum())
        gaps = [*gaps, *rows[empty.any(axis=1)][:51]][:51]
        kept = ~np.isnan(block).all(axis=1)
        places = np.empty((kept.sum(), len(choice.axes)))
        for k, (column, *clock) in enumerate(choice.axes):
            if k in times:
                stamps = cells[column] + " T" + cells[clock[0]] if clock else cells[column]
                times[k].add(rows, stamps, kept)
            else:
                places[:, k] = numbers.convert(
                    column, rows[kept], cells[column][kept], required=True
                )
        place_blocks.append(places)
        reading_blocks.append(block[kept])
        masks.append(kept)
    if not any(map(len, place_blocks)):
        raise ValueError(f"row {min(table.sample)} onwards: every reading is empty or NaN")
    numbers.check_mark(table.dialect.separator)
    places = np.concatenate(place_blocks)
    del place_blocks
    for k, column_times in times.items():
        places[:, k] = column_times.seconds()[np.concatenate(masks)]
    listed = ", ".join(f"row {row}" for row in gaps[:50]) + (", ..." if gaps[50:] else "")
    declared = f" (the file declares missing={nulls})" if nulls else ""
    doubts = [f"left out {count} empty or NaN reading(s){declared}: {listed}"] if count else []
    return places, np.concatenate(reading_blocks), doubts


def _among(cells: Array, words: set[str]) -> list[bool]:
    return [cell.strip() in words for cell in cells]


def _fill_doubts(
    places: Array, readings: Array, choice: Choice, marks: list[float | str]
) -> list[str]:
    def found(columns: list[Array], anywhere: bool) -> list[float]:
        fills = sorted({n for column in columns for n in fill_values(column, anywhere=anywhere)})
        return [int(n) if n.is_integer() and abs(n) < 1e15 else n for n in fills]

    doubts = []
    if fills := found(list(readings.T), anywhere=True):
        doubts.append(
            f"the readings include {', '.join(map(str, fills))}, which loggers write for no reading; "
            f"pass missing={marks + fills} to drop them, or missing=[] if they are real"
        )
    if fills := found([places[:, k] for k, t in enumerate(choice.timed) if not t], anywhere=False):
        doubts.append(
            f"the coordinates include {', '.join(map(str, fills))}, which loggers write for no "
            "number; remove those rows, or pass missing=[] if they are real"
        )
    return doubts
