"""The ordinary calibration problems: their models, their references, and two runs on them."""

import numpy as np
import pytest
from scipy import integrate, special
from support import cdf_bound, mostly

import gibbspde as gp
from gibbspde.study import hard, ordinary


@pytest.mark.parametrize("name", ordinary.SETTINGS)
def test_a_model_takes_batches_and_its_mirror_image_reads_the_same(name):
    setting = ordinary.SETTINGS[name]
    medians = [prior.median() for prior in setting.priors]
    points = np.array([setting.truth, setting.mirror or setting.truth, medians])
    readings = setting.model(points)
    np.testing.assert_allclose(readings[2], setting.model(points[2:])[0], atol=1e-8)
    np.testing.assert_allclose(readings[1], readings[0], atol=1e-8)
    assert np.linalg.norm(readings[2] - readings[0]) > 3 * setting.noise_sd


def test_the_inverted_transform_without_leakage_is_theis_solution():
    times, radii = np.tile(np.geomspace(1e-3, 3, 15), 2), np.repeat([30, 90], 15)
    theis = 800 / (4 * np.pi * 450) * special.exp1(radii**2 * 2e-4 / (4 * 450 * times))
    drawdown = ordinary.leaky_aquifer(np.array([[450, 2e-4, 1e9]]))[0]
    np.testing.assert_allclose(drawdown, theis, atol=1e-4)


def test_the_epidemic_agrees_with_scipys_integrator():
    def rates(_, y):
        return -0.7 * y[0] * y[1], 0.7 * y[0] * y[1] - 0.2 * y[1]

    known = integrate.solve_ivp(rates, (0, 30), [0.99, 0.01], t_eval=range(1, 31), rtol=1e-8)
    infected = ordinary.epidemic(np.array([[0.7, 0.2, 0.01]]))[0]
    np.testing.assert_allclose(infected, known.y[1], atol=1e-4)


def test_a_reference_agrees_with_quadrature():
    target, size = ordinary.reference("Frost front")
    axes = (
        np.linspace(1.5 * p[0] - p[-1] / 2, 1.5 * p[-1] - p[0] / 2, 300) for p in target.percentiles
    )
    grid = hard._on_grid(target.problem, target.weight, *axes)
    assert size > 10_000 and abs(grid.log_evidence - target.log_evidence) < 4 / np.sqrt(size)
    for found, known in zip(target.percentiles, grid.percentiles, strict=True):
        levels = np.interp(found, known, np.arange(1, 100) / 100)
        assert np.abs(levels - np.arange(1, 100) / 100).max() < cdf_bound(size, 2)


@pytest.mark.parametrize("method", [None, gp.Method.emulator()], ids=["exact", "emulator"])
@mostly()
def test_both_mirrored_modes_of_a_dose_are_sampled(method):
    run = hard.attempt_on(ordinary.load("Oral dose"), 0, method)
    assert run["right"] and not run["warned"]
