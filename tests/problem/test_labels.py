"""Labelled data meet labelled readings, wherever the call was made."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gibbspde as gp

TIMES, PRIOR = np.arange(1, 9) * 0.1, {"a": stats.norm(2, 1)}


def frame(xi):
    return pd.DataFrame(xi[0] * np.outer(TIMES, [1, 2, 5]), TIMES, ["top", "middle", "bottom"])


DATA = frame([2.0])
SHUFFLED = DATA.iloc[[5, 0, 3, 7], [2, 0, 1]].set_axis(TIMES[[5, 0, 3, 7]].round(6))
STAMPED = DATA.set_axis(pd.date_range("2024-03-01", periods=8))


def losses(function, data, **options):
    problem = gp.Problem(gp.BlackBoxModel(function, **options), PRIOR, data)
    points = np.array([[2.0], [3.0]])
    return problem.losses(problem.readings(points), points)


@pytest.mark.parametrize(
    ("function", "data", "options"),
    [
        (frame, SHUFFLED, {}),
        (frame, SHUFFLED, {"timeout": 60}),
        (frame, DATA[["top"]], {}),
        (frame, STAMPED[["middle", "top"]], {}),
        (lambda xi: frame(xi).reset_index(drop=True), STAMPED[["middle", "top"]], {}),
        (lambda xi: frame(xi).set_axis(STAMPED.index), STAMPED[::-2], {}),
        (lambda xi: frame(xi).iloc[0], DATA.iloc[0, ::-1], {}),
        (lambda xi: frame(xi).iloc[0], DATA.iloc[[0, 0], ::-1], {}),
        (lambda xi: frame(xi)["top"], SHUFFLED[["top"]], {}),
        (lambda xi: frame(xi).iloc[0].sort_values(ascending=xi[0] > 2), DATA.iloc[0], {}),
        (lambda xi: xr.DataArray(frame(xi)), xr.DataArray(SHUFFLED), {}),
        (lambda xs: [frame(xi) for xi in xs], SHUFFLED, {"vectorized": True}),
        (
            lambda xs: pd.DataFrame(frame(x).iloc[0] for x in xs),
            DATA.iloc[0, ::-1],
            {"vectorized": True},
        ),
        (frame, DATA.to_numpy(), {}),
    ],
)
def test_readings_are_matched_by_their_labels(function, data, options):
    expected = [0, np.sum(np.square(np.asarray(data) / 2))]
    np.testing.assert_allclose(losses(function, data, **options), expected, atol=1e-20)


@pytest.mark.parametrize(
    ("function", "data", "message"),
    [
        (frame, DATA.rename(columns={"top": "Top"}), r"\[Top\] .* \[top, middle, bottom\]"),
        (frame, DATA.set_axis(TIMES + 0.05), r"\[0.15"),
        (frame, DATA.T, r"\[top, middle, bottom\]"),
        (frame, STAMPED[::-1], "2024-03-08"),
        (lambda xi: frame(xi).reset_index(drop=True), DATA.reset_index(drop=True)[::-1], r"\[7, 6"),
    ],
)
def test_labels_that_do_not_match_are_named(function, data, message):
    with pytest.raises(ValueError, match=message):
        losses(function, data)


def test_descriptions_of_the_columns_are_matched_too():
    kinds = pd.Series({"bottom": "flow", "top": "heat", "middle": "head"})
    problem = gp.Problem(gp.BlackBoxModel(frame), PRIOR, DATA, channels=kinds)
    assert problem.channels.tolist() == ["heat", "head", "flow"]
    minutes = pd.Series(60 * TIMES, TIMES)[::-1]
    problem = gp.Problem(gp.BlackBoxModel(frame), PRIOR, DATA, sensors=minutes)
    np.testing.assert_array_equal(problem.sensors[::3, 0], 60 * TIMES)


def test_a_scale_in_another_order_is_refused():
    sds = pd.Series({"bottom": 5.0, "top": 1.0, "middle": 2.0})
    with pytest.raises(ValueError, match="loss has the labels .'bottom'"):
        gp.Problem(gp.BlackBoxModel(frame), PRIOR, DATA, gp.losses.Squared(scale=sds))
    loss = gp.losses.Squared(scale=sds.loc[DATA.columns])
    problem = gp.Problem(gp.BlackBoxModel(frame), PRIOR, DATA, loss)
    assert problem.loss_at([3.0]) == pytest.approx(3 * TIMES @ TIMES)


def test_labels_come_back_from_other_processes():
    problem = gp.Problem(gp.BlackBoxModel(frame), PRIOR, SHUFFLED)
    with ProcessPoolExecutor(1) as pool:
        posterior = gp.sample(problem, 5, 200, method=gp.Method.emulator(), executor=pool)
    expected = np.square(SHUFFLED.to_numpy() / 2).sum() * (posterior["a"] - 2) ** 2
    np.testing.assert_allclose(posterior.losses, expected, atol=0.05)


def test_a_record_that_grows_reuses_its_stored_calls_in_any_order(tmp_path):
    calls = []

    def counted(xi):
        calls.append(xi[0])
        return frame(xi)

    def sample(data):
        model = gp.BlackBoxModel(counted, store=tmp_path / "calls.sqlite")
        posterior = gp.sample(gp.Problem(model, PRIOR, data), 5, 200, method=gp.Method.emulator())
        expected = np.nansum(np.square(data / 2)) * (posterior["a"] - 2) ** 2
        np.testing.assert_allclose(posterior.losses, expected, atol=0.05)
        return len(calls)

    with pytest.warns(gp.TrustWarning, match="left out 9 "):
        first = sample(DATA.mask(DATA.index.to_series() > 0.55, axis=0))
    assert sample(DATA.iloc[::-1, ::-1]) - first < first


def test_calls_that_were_made_elsewhere_take_the_models_labels(tmp_path):
    points, path = np.array([[2.0], [3.0]]), tmp_path / "calls.sqlite"
    gp.BlackBoxModel(frame, store=path).add_calls(points, [frame(xi).to_numpy() for xi in points])
    for _ in range(2):
        assert losses(frame, SHUFFLED, store=path)[0] == pytest.approx(0)
