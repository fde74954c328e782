"""Read sensor locations and readings from a text table or a workbook, as people save them."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gibbspde.problem.measurements.cells import MAX_BYTES, Rows, decode, text_rows, workbook_rows
from gibbspde.problem.measurements.table import (
    MISSING,
    choose_columns,
    decimal_mark,
    find_table,
    parse_number,
)
from gibbspde.tools.errors import Array, TrustWarning, real_array


@dataclass(frozen=True, eq=False)
class Measurements:
    """Readings in file order: `locations` of shape (k, dimension), `values` of shape (k,).

    >>> Measurements(np.array([[0.1], [0.4]]), np.array([2.5, 3.0])).locations.shape
    (2, 1)
    """

    locations: Array
    values: Array


def read_measurements(
    path: str | os.PathLike[str],
    *,
    coordinates: str | int | Sequence[str | int] | None = None,
    value: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Measurements:
    """Read k readings, one a row, as read-only locations (k, dimension) and values (k,).

    The file is a text table or .xlsx, up to 20 MB (a workbook counts unpacked). Coordinates come
    first and the value last, unless `coordinates` and `value` give names, with or without their
    units, or positions from 0. `decimal` ("." or ",") settles 1,234 and permits thousands
    separators. `encoding` replaces the default: Unicode, failing that Windows-1252. `sheet` names
    one of several sheets. Empty and NaN readings are left out with a `TrustWarning`; anything
    else that is ambiguous or no finite number is a `ValueError` with file, row and cause.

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
    with Path(path).open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    try:
        if len(content) > MAX_BYTES:
            raise ValueError(f"the file exceeds the limit of {MAX_BYTES // 10**6} MB")
        comments: Rows = {}
        if content.startswith(b"PK\x03\x04"):
            rows, separator = workbook_rows(content, sheet, decimal), ""
        elif sheet is not None:
            raise ValueError("sheet= was given, but this is not an .xlsx workbook")
        else:
            rows, comments, separator = text_rows(decode(content, encoding))
        headers, body = find_table(rows, comments, separator)
        columns = choose_columns(headers, body, coordinates, value)
        chosen = {row: [cells[column] for column in columns] for row, cells in body.items()}
        kept = {row: cells for row, cells in chosen.items() if not MISSING.fullmatch(cells[-1])}
        if not kept:
            raise ValueError(f"row {min(body)} onwards: every reading is empty or NaN")
        mark = decimal or decimal_mark(kept, separator)
        numbers = [
            [parse_number(row, cell, mark, bool(decimal)) for cell in kept[row]] for row in kept
        ]
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None
    if dropped := [f"row {row}" for row in body if row not in kept]:
        listed = ", ".join(dropped[:50]) + (", ..." if dropped[50:] else "")
        message = f"{os.fspath(path)}: left out {len(dropped)} empty or NaN reading(s): {listed}"
        warnings.warn(message, TrustWarning, stacklevel=2)
    table = np.array(numbers)
    return Measurements(real_array("locations", table[:, :-1]), real_array("values", table[:, -1]))
