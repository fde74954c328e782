"""The labels of pandas and xarray objects, and the order in which two sets of them agree."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from gibbspde.tools.arrays import Array

Labels = tuple[Array, ...]  # numbers, times or words along each of the last axes


class Labelled(np.ndarray):
    """One call's readings with their labels, or rows of them with a list of those.

    Any other array that is made from it has none, since its order may differ.
    """

    labels: Labels | list[Labels] = ()

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if isinstance(self.labels, list):
            return labelled(part, self.labels[key]) if isinstance(key, int) else part
        return labelled(part, [self.labels]) if key is None else part

    def __reduce__(self) -> Any:
        return labelled, (np.asarray(self), self.labels)


def labelled(values: Array, labels: Labels | list[Labels]) -> Array:
    if not any(map(len, labels)):
        return values
    view = values.view(Labelled)
    view.labels = labels
    return view


def labels_of(values: Any) -> Labels:
    if isinstance(values, Labelled):
        return values.labels if isinstance(values.labels, tuple) else ()
    if isinstance(values, pd.Series | pd.DataFrame):
        return tuple(map(comparable, values.axes))
    axes = values.dims if hasattr(values, "coords") else ()
    return tuple(comparable(values.get_index(axis)) for axis in axes)


def labels_by_row(rows: Any) -> list[Labels]:
    """Of readings that have a row for each point."""
    if isinstance(rows, list | tuple | Labelled):
        return [labels_of(row) for row in rows]
    return [labels[1:]] * len(rows) if (labels := labels_of(rows)) else []


def arranged(name: str, values: Array, own: Labels, wanted: Labels) -> Array:
    """`values`, whose labels are `own`, with the entries and in the order that the data have."""
    for axis in range(-min(len(wanted), len(own)), 0):
        if (order := _order(name, wanted[axis], own[axis])) is not None:
            values = values.take(order, axis)
    return values


def comparable(labels: Any) -> Array:
    """Numbers, with durations in seconds; times in UTC; or else text."""
    index = pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind == "M":
        return index.to_numpy("datetime64[ns]")
    if index.dtype.kind == "m":
        index = index / pd.Timedelta(seconds=1)
    return index.to_numpy(float) if index.dtype.kind in "fiu" else _parsed(tuple(map(str, index)))


@lru_cache(maxsize=8)  # every call of a model brings the same ones
def _parsed(words: tuple[str, ...]) -> Array:
    with suppress(ValueError):
        return np.array(words, float)
    with suppress(ValueError):
        return comparable(pd.to_datetime(list(words), format="ISO8601", utc=True))
    return np.array(words)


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
