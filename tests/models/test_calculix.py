"""A real solver as a program. Scaling laws give each posterior on a grid, from a few calls."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from models import calculix
from scipy import stats
from scipy.interpolate import make_interp_spline
from support import assert_matches

import gibbspde as gp

pytestmark = pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX (calculix-ccx)")


def check(model, prior, law, truth, sd):
    """Calibrates on noisy readings of the law, and compares with the law's own posterior."""
    clean = law(*truth)
    np.testing.assert_allclose(model.predict(truth), clean, atol=sd / 20)
    data = clean + np.random.default_rng(0).normal(0, sd, len(clean))
    result = gp.sample(gp.Problem(model, prior, data), 1 / (2 * sd**2), method=gp.Method.emulator())
    axes = [np.linspace(*marginal.support(), 600) for marginal in prior.values()]
    misfits = law(axes[0][:, None, None], axes[1][None, :, None]) - data
    density = np.exp(-(misfits**2).sum(axis=2) / (2 * sd**2))  # the priors are uniform
    marginals = []
    for axis, mass in zip(axes, [density.sum(axis=1), density.sum(axis=0)], strict=True):
        levels = (np.cumsum(mass) - mass / 2) / mass.sum()
        marginals.append(SimpleNamespace(cdf=lambda x, a=axis, p=levels: np.interp(x, a, p)))
    assert_matches(result, marginals)
    assert (result.samples.std(axis=0) < np.ptp(axes, axis=1) / 15).all()
    assert result.cost.factorizations < 80


def test_a_brackets_modulus_and_support_stiffness_from_displacements(tmp_path):
    model = calculix.bracket(timeout=60, store=tmp_path / "calls.sqlite")
    # The support is statically determinate, so the bolt only turns the bracket about its pin.
    turning = calculix.LOAD * calculix.GAUGES[-1] * calculix.GAUGES / calculix.LEVER**2 / 1e3
    bending = 100 * (model.predict([100, 1]) - turning)
    prior = {"modulus": stats.uniform(40, 80), "stiffness": stats.uniform(0.5, 2.5)}
    check(model, prior, lambda e, k: bending / e + turning / k, [70, 1.2], sd=0.003)


def test_elastic_constants_from_natural_frequencies():
    model, ratios = calculix.plate(), np.linspace(0.1, 0.45, 31)
    # Piecewise linear, because modes cross.
    shapes = make_interp_spline(ratios, [model.predict([1, ratio]) for ratio in ratios], k=1)
    speed = np.sqrt(1e3 / calculix.DENSITY / 12)
    beam = 1.8751**2 / (2 * np.pi) * speed * calculix.THICKNESS / calculix.LENGTH**2
    assert np.exp(model.predict([1, 0])[0]) == pytest.approx(beam, rel=0.005)

    def law(modulus, ratio):
        return shapes(np.squeeze(ratio)) + np.log(modulus) / 2

    prior = {"modulus": stats.uniform(50, 40), "poisson": stats.uniform(0.1, 0.35)}
    check(model, prior, law, [70, 0.33], sd=0.002)
