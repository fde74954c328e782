"""Answers that cannot be meant, and their harmless neighbours, which must not warn."""

import io
import sys
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import assert_matches, cdf_bound, direct

import gibbspde as gp
from gibbspde.posterior import separate_modes

X, NOISE = np.linspace(0, 2, 25), 0.05 * np.random.default_rng(0).standard_normal(25)
DATA = 3 * np.exp(-X) + NOISE


def decay(xi):
    return xi[:, :1] * np.exp(-xi[:, 1:] * X)


def run(data=DATA, a=(0, 10), weight=200, readings=decay, loss="squared"):
    prior = {"a": stats.uniform(a[0], a[1] - a[0]), "b": stats.uniform(0, 4)}
    problem = gp.Problem(gp.BlackBoxModel(readings, vectorized=True), prior, data, loss)
    return gp.sample(problem, weight, 400)


def warned(**changes):
    with pytest.warns(gp.TrustWarning):
        return " ".join(run(**changes).warnings)


@pytest.mark.parametrize("data", [1000 * DATA, DATA + 273, -DATA, 1000 * (DATA - DATA.mean())])
@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_wrong_units(data, loss):
    assert "far worse than the weight implies" in warned(data=data, loss=loss)


@pytest.mark.parametrize("loss", ["squared", "absolute", lambda r: (r**2).sum(-1) + 7])
@pytest.mark.parametrize(
    ("a", "side"), [((0, 2), "upper bound, 2"), ((3.6, 9), "lower bound, 3.6")]
)
def test_a_bound_that_the_data_press(a, side, loss):
    assert f"press 'a' against its prior's {side}" in warned(a=a, loss=loss)


def test_a_wrong_offset_shows_though_the_model_is_far_better_than_zero():
    assert "far worse than the weight" in warned(
        data=DATA + 300, readings=lambda xi: decay(xi) + 273
    )


def test_two_bounds_that_are_pressed_together_are_both_named():
    design = np.c_[X + 1, X**0]
    model = gp.BlackBoxModel(lambda xi: xi @ design.T, vectorized=True)
    problem = gp.Problem(model, dict.fromkeys("ab", stats.uniform()), design @ [1.3, 1.3] + NOISE)
    with pytest.warns(gp.TrustWarning):
        text = " ".join(gp.sample(problem, 200, 200).warnings)
    assert "press 'a'" in text and "press 'b'" in text


@pytest.mark.parametrize("weight", [1e-3, 200, 1e8])
@pytest.mark.parametrize("data", [DATA, 3 + NOISE + 0.01 * X])
def test_any_weight_and_a_natural_bound_are_fine(weight, data):
    assert not run(data=data, weight=weight).warnings


@pytest.mark.parametrize(("error", "expected"), [(0.03, True), (1e-9, False)])
def test_a_random_model(error, expected):
    rng = np.random.default_rng(0)

    def noisy(xi):
        return decay(xi) * rng.normal(1, error, (len(xi), 25))

    text = warned(readings=noisy) if expected else "".join(run(readings=noisy).warnings)
    assert ("not deterministic" in text) == expected


@pytest.mark.parametrize("wrap", [lambda masked: masked, list])
def test_masked_readings_are_failures(wrap):
    problem = direct([stats.norm()], [0], readings=lambda xi: wrap(np.ma.masked_less(xi, 0)))
    with pytest.warns(gp.TrustWarning, match="zero density"):
        assert_matches(gp.sample(problem, 1.5), [stats.halfnorm(0, 0.5)], np.log(0.25))


@pytest.mark.parametrize("row", [np.ma.masked_equal([1, -999.0], -999), [1, np.ma.masked]])
def test_masked_data_are_left_out(row):
    with pytest.warns(gp.TrustWarning, match="left out 1 of"):
        problem = direct([stats.norm()] * 2, [[1, 2], row])
    assert problem.loss_at([0, 0]) == 1 + 4 + 1


def test_the_summary_gives_each_mode_of_a_phase():
    model = gp.BlackBoxModel(lambda phase: np.sin(3 * X + phase), vectorized=True)
    problem = gp.Problem(model, {"phase": stats.uniform(0, 2 * np.pi)}, np.sin(3 * X))
    posterior = gp.sample(problem, 200)
    low, high = separate_modes(posterior.samples[:, 0])
    assert low.max() < 0.1 and high.min() > 6.1 and abs(len(low) / 1000 - 0.5) < cdf_bound(1000)
    assert "phase has 2 separate modes" in posterior.summary()
    assert f"{len(low) / 1000:.0%} in mode" in posterior.summary()
    assert "separate" not in replace(posterior, samples=low[:, None]).summary()


@pytest.mark.parametrize("count", [20, 100, 1000, 10_000])
def test_one_mode_is_not_split_and_three_are(count):
    rng = np.random.default_rng(0)
    for law in (
        stats.norm(),
        stats.cauchy(),
        stats.uniform(),
        stats.loguniform(1, 1e9),
        stats.arcsine(),
    ):
        splits = [len(separate_modes(law.rvs(count, rng))) > 1 for _ in range(100)]
        assert sum(splits) <= stats.binom.isf(1e-3, 100, 0.02), law.dist.name
    if count >= 1000:
        three = rng.normal(rng.choice([0, 10, 100], count, p=[0.6, 0.3, 0.1]))
        shares = [len(mode) / count for mode in separate_modes(three)]
        assert shares == pytest.approx([0.6, 0.3, 0.1], abs=cdf_bound(count))


class Broken(io.StringIO):
    def write(self, text):
        raise BrokenPipeError


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [closed(), Broken(), None])
def test_a_dead_error_stream_costs_nothing(stream, monkeypatch):
    def show(message, *rest):  # as Python does outside of pytest
        with suppress(OSError, AttributeError):
            sys.stderr.write(str(message))

    monkeypatch.setattr("gibbspde.run.bar.SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = show
        assert run(a=(0, 2)).warnings
