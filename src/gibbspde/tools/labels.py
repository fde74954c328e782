"""The labels of tables, and the order in which two of them agree."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gibbspde.tools.arrays import Array


@dataclass(frozen=True, eq=False)
class Labels:
    """For each axis of a pandas or xarray object, its numbers, times or words."""

    axes: tuple[Array, ...] = ()

    @classmethod
    def of(cls, values: Any) -> "Labels":
        if hasattr(values, "coords"):
            return cls(tuple(comparable(values.get_index(axis)) for axis in values.dims))
        if isinstance(values, pd.Series | pd.DataFrame):
            return cls(tuple(map(comparable, values.axes)))
        return cls()

    def arranged(self, name: str, values: Array, own: "Labels") -> Array:
        """`values`, whose labels are `own`, with the entries and in the order of these labels."""
        for axis in range(-min(len(self.axes), len(own.axes)), 0):
            if (order := _order(name, self.axes[axis], own.axes[axis])) is not None:
                values = values.take(order, axis)
        return values


def comparable(labels: Any) -> Array:
    """Numbers, with durations in seconds; times in UTC; or else text."""
    index = pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind == "m":
        index = index / pd.Timedelta(seconds=1)
    with suppress(TypeError, ValueError):
        if index.dtype.kind != "M":
            return index.to_numpy().astype(float)
    with suppress(TypeError, ValueError):
        times = pd.to_datetime(index, format="ISO8601", utc=True, cache=False)
        return times.tz_localize(None).to_numpy("datetime64[ns]")
    return np.array([str(label) for label in index])


def as_numbers(labels: Array) -> Array:
    """Times become seconds from the first."""
    return (labels - labels[0]) / np.timedelta64(1, "s") if labels.dtype.kind == "M" else labels


def only_count(labels: Array) -> bool:
    """Whether these are the labels that pandas gives where there are none."""
    return labels.dtype.kind == "f" and np.array_equal(labels, np.arange(len(labels)))


def _order(name: str, wanted: Array, found: Array) -> Array | None:
    """Where each of the `wanted` labels is found; None to pair them by position."""
    kinds = {wanted.dtype.kind, found.dtype.kind}
    if len(kinds) == 1 and np.array_equal(wanted, found):
        return None
    order = np.full(len(wanted), -1)
    if only_count(wanted) or only_count(found):
        # Sorting a table shuffles its row numbers, and then either pairing may be the one meant.
        if len(kinds) > 1 or not np.array_equal(np.sort(wanted), np.sort(found)):
            return None
    elif kinds == {"f", "M"} and all((x[1:] >= x[:-1]).all() for x in (wanted, found)):
        return None  # dates on one side, and the time since some start on the other
    elif len(kinds) == 1 and len(np.unique(found)) == len(found):
        rank, near = np.argsort(found), {}
        if kinds != {"U"} and len(found) > 1:  # computed times differ by round-off
            near = {"method": "nearest", "tolerance": np.diff(found[rank]).min() / 1000}
        order = pd.Index(found[rank]).get_indexer(wanted, **near)
        if (order >= 0).all():
            return rank[order]
    raise ValueError(
        f"the data's labels {_few(wanted[order < 0])} cannot be matched with those of {name}, "
        f"{_few(found)}; give both the same labels, each once, or pair them by position with "
        ".to_numpy()"
    )


def _few(labels: Array) -> str:
    shown = pd.Index(labels[:8]).astype(str).str.removesuffix(".0")
    return f"[{', '.join(shown)}{', ...' * (len(labels) > 8)}]"
