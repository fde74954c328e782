"""Read sensor locations and readings from a text table or a workbook, as people save them."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from numbers import Real
from pathlib import Path

import numpy as np

from gibbspde.problem.measurements.columns import Choice, Selection, choose_columns
from gibbspde.problem.measurements.files import load
from gibbspde.problem.measurements.numerals import Numbers, fill_values
from gibbspde.problem.measurements.refusals import Options, Refusal, call_that_works
from gibbspde.problem.measurements.table import Table, find_table
from gibbspde.problem.measurements.times import seconds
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
    rows: slice | None = None,
    delimiter: str | None = None,
) -> Measurements:
    """Read k readings as read-only locations (k, dimension), values (k,) and channels (k,).

    Empty and NaN readings are left out with a `TrustWarning`. Anything else that is ambiguous or
    no finite number is a `ValueError` with the cause, the lines, and a call that reads the file.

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
        rows: the lines that hold the numbers, counted from 0, such as `slice(3, 6)`. A header
            above them still names the columns.
        delimiter: the sign between the cells; " " stands for any run of blanks.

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
    if rows is not None and not (isinstance(rows, slice) and rows.step in (None, 1)):
        raise ValueError(f"rows must be a slice of the lines, such as slice(3, 6); got {rows!r}")
    if delimiter is not None and not re.fullmatch(r'[^\w.+"\r\n-]', str(delimiter)):
        raise ValueError(f"delimiter must be one sign, such as ';' or ' '; got {delimiter!r}")
    given = {"coordinates": coordinates, "value": value, "rows": rows, "delimiter": delimiter}
    given |= {"missing": None if missing is None else marks, "dayfirst": dayfirst}
    given |= {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    # As lists, since the search for a call that works compares them, and shows them.
    options = {k: np.array(v, object).tolist() for k, v in given.items() if v is not None}
    try:
        measurements, doubts = _measure(Path(path), options)
    except Refusal as refusal:
        message = f"{os.fspath(path)}: {refusal.with_lines()}"
        if Path(path).is_file():  # a pipe can be read only once
            message += call_that_works(partial(_measure, Path(path)), options, refusal)
        raise ValueError(message) from None
    announce(f"{os.fspath(path)}: {doubt}" for doubt in doubts)
    return measurements


def _measure(path: Path, options: Options) -> tuple[Measurements, list[str]]:
    lines, separator = load(path, *map(options.get, ("encoding", "sheet", "decimal")))
    try:
        table = find_table(lines, separator or options.get("delimiter"), options.get("rows"))
        choice = choose_columns(table, options.get("coordinates"), options.get("value"))
        places, readings, doubts = _read(lines, table, choice, options)
    except Refusal as refusal:
        refusal.lines = lines
        raise
    kept, labels = ~np.isnan(readings), np.array(list(choice.channels.values()), object)
    channels = np.broadcast_to(labels, kept.shape)[kept]
    arrays = np.repeat(places, kept.sum(axis=1), axis=0), readings[kept], channels
    for array in arrays:
        array.flags.writeable = False
    return Measurements(*arrays), doubts


def _read(
    lines: Array, table: Table, choice: Choice, options: Options
) -> tuple[Array, Array, list[str]]:
    """The coordinates and readings of each row, with NaN for those left out; and the warnings."""
    marks, wary = options.get("missing", []), options.get("missing") != []
    rows, cells = table.columns(lines, [*choice.channels, *chain(*choice.axes)])
    numbers = Numbers(rows, options.get("decimal"), marks)
    readings = np.column_stack([numbers.convert(cells[column]) for column in choice.channels])
    nulls = [null for null in table.nulls if wary and null not in numbers.fills]
    empty = np.isnan(readings) | np.isin(readings, nulls)
    readings[empty | np.isin(readings, numbers.fills)] = np.nan
    if not (kept := ~np.isnan(readings).all(axis=1)).any():
        raise Refusal(rows[0], "every reading is empty or NaN", skippable=False)
    places = np.column_stack([
        seconds(rows, [cells[c] for c in axis], kept, options.get("dayfirst"))
        if timed
        else numbers.convert(cells[axis[0]], kept)
        for axis, timed in zip(choice.axes, choice.timed, strict=True)
    ])  # fmt: skip
    numbers.check_mark(table.dialect.separator)
    doubts = list(_doubts(places[kept], readings, choice, marks, wary))
    if len(gaps := rows[empty.any(axis=1)]):
        listed = ", ".join(f"row {row}" for row in gaps[:50]) + ", ..." * (len(gaps) > 50)
        declared = f" (the file declares missing={nulls})" if nulls else ""
        doubts.insert(0, f"left out {empty.sum()} empty or NaN reading(s){declared}: {listed}")
    return places, readings, doubts


def _doubts(
    places: Array, readings: Array, choice: Choice, marks: list[float | str], wary: bool
) -> Iterator[str]:
    """About numbers that were kept as they are, and may mean something else."""
    if wary and (fills := fill_values(readings, anywhere=True)):
        yield (
            f"the readings include {str(fills)[1:-1]}, which loggers write for no reading; "
            f"pass missing={marks + fills} to drop them, or missing=[] if they are real"
        )
    if wary and (fills := fill_values(places[:, ~np.array(choice.timed)], anywhere=False)):
        yield (
            f"the coordinates include {str(fills)[1:-1]}, which loggers write for no "
            "number; remove those rows, or pass missing=[] if they are real"
        )
    for k in choice.dated:
        if places[:, k].min() > 30_000 and places[:, k].max() < 60_000:
            yield (
                f"coordinate {k} looks like a spreadsheet's day numbers, and was kept as it is; "
                "for seconds, format the column as dates before saving, or multiply by 86400"
            )
