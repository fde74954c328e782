"""A store of format 1 opens whole and is used. Never write data/store_v1.sqlite again."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gibbspde as gp

# The sixth call crashed, and the last was imported with four decimals.
POINTS = np.column_stack([[1, 2, 3, 4, 5, 6, 7, 8.0], np.full(8, 0.5)])
OUTCOMES = ["ok", "ok", "ok", "incomplete", "failed", "failed", "timed out", "ok"]


def table(xi):
    readings = xi[0] / 3 * np.arange(6.0).reshape(3, 2) + xi[1]
    readings[-1, -1] = np.nan if xi[0] == 4 else readings[-1, -1]
    return np.nan if xi[0] in (5, 6) else pd.DataFrame(readings, columns=["head", "flow"])


def test_a_store_opens_whole_and_is_used(tmp_path):
    path, asked = shutil.copy(Path(__file__).parent / "data" / "store_v1.sqlite", tmp_path), []
    model = gp.BlackBoxModel(lambda xi: asked.append(xi[0]) or table(xi), store=path)
    points, readings, outcomes = model.calls
    np.testing.assert_array_equal(points, POINTS)
    assert outcomes.tolist() == OUTCOMES and np.isnan(readings[4:7]).all()
    np.testing.assert_array_equal(readings[:4], [table(xi) for xi in POINTS[:4]])
    np.testing.assert_array_equal(model.predict(POINTS[7]), table(POINTS[7]).round(4))
    witnesses = len(asked)
    model.readings(POINTS)
    assert witnesses <= 4 and asked[witnesses:] == [7]  # it has no timeout now
    swapped = table(POINTS[1])[["flow", "head"]]
    assert gp.Problem(model, {"a": stats.norm(), "b": 0.5}, swapped).loss_at(POINTS[1]) == 0
    with pytest.raises(ValueError, match="another model"):
        gp.BlackBoxModel(lambda xi: 2 * table(xi), store=path).predict(POINTS[0])
