from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import assert_matches, cdf_bound, cdf_gap, gaussian_answer, linear

import gibbspde as gp

EXAMPLE = gp.examples.layered(cells=10)


def test_a_sound_run_passes_with_the_textbook_bound():
    report = gp.audit(EXAMPLE, gp.sample(EXAMPLE, EXAMPLE.weight), solves=30)
    assert report.passed and report.max_weighted_error < 0.1
    assert report.share_bound == pytest.approx(1 - 0.05 ** (1 / 30))
    assert report.cost.factorizations <= 30
    assert repr(report).splitlines() == [
        "Audit passed.",
        "The full model confirms the loss at 30 of the 30 samples checked.",
        f"The largest error of weight × loss is {report.max_weighted_error:.2g}; the limit is 0.1.",
    ]


def test_a_starved_surrogate_is_flagged():
    with pytest.warns(gp.TrustWarning):
        starved = gp.sample(EXAMPLE, EXAMPLE.weight, method=gp.Method(max_atoms=1))
    with pytest.warns(gp.TrustWarning, match="audit failed"):
        report = gp.audit(EXAMPLE, starved)
    assert not report.passed and "FAILED" in repr(report)
    beyond = (report.weighted_errors > 0.1).sum()
    assert f"at {30 - beyond} of the 30 samples" in repr(report)
    assert beyond == 30 or stats.binom.cdf(beyond, 30, report.share_bound) == pytest.approx(0.05)


def test_correction_turns_a_wrong_posterior_into_the_right_one():
    """The posterior for other data plays a surrogate whose error is known in closed form."""
    right, wrong = (linear([[1]], [stats.norm()], [value]) for value in (1.0, 1.15))
    posterior = gp.sample(wrong, 4, 4000)
    with pytest.warns(gp.TrustWarning, match="audit failed"):
        report = gp.audit(right, posterior, "all")
    marginals, log_evidence = gaussian_answer([[1]], [1], 4)
    assert cdf_gap(posterior.samples[:, 0], marginals[0]) > cdf_bound(4000)
    assert_matches(report.posterior, marginals, log_evidence)
    shift = 0.15 * 8 / 9 * 3  # in posterior standard deviations
    assert report.kl_divergence == pytest.approx(shift**2 / 2, rel=4 * np.sqrt(2 / 2000))
    assert report.ess == pytest.approx(4000 * np.exp(-(shift**2)), rel=0.03)


def test_a_posterior_of_another_problem_is_refused():
    posterior = gp.sample(EXAMPLE, 1, 100)
    with pytest.raises(ValueError, match="posterior is over"):
        gp.audit(EXAMPLE, replace(posterior, names=tuple("abcde")))
    with pytest.raises(TypeError, match="solves"):
        gp.audit(EXAMPLE, posterior, "some")


def with_error(size):
    """A straight line whose mesh adds an offset and scales the slope; and the exact answer."""
    design = np.column_stack([np.ones(30), np.linspace(-1, 1, 30)])
    data, priors = design @ [1, 2] + 0.1 * np.sin(np.arange(30) ** 2), [stats.norm()] * 2
    coarse = linear(design @ [[1, size], [0, 1 + size]], priors, data)
    return coarse, linear(design, priors, data).model, gaussian_answer(design, data, 50)[0]


@pytest.mark.parametrize("method", [None, gp.Method.emulator()])
def test_a_finer_mesh_gives_the_shift_and_a_problem_that_is_right(method):
    coarse, finer, marginals = with_error(0.1)
    calls = []
    counted = gp.BlackBoxModel(lambda xi: calls.append(xi) or finer.predict(xi))
    posterior = gp.sample(coarse, 50, method=method)
    with pytest.warns(gp.TrustWarning, match="mesh is too coarse.*'x0'"):
        report = gp.audit(coarse, posterior, finer=counted)
    means, sds = np.transpose([(m.mean(), m.std()) for m in marginals])
    exact = (means - posterior.samples.mean(axis=0)) / posterior.samples.std(axis=0)
    assert not report.passed and report.fine_solves == len(calls) <= 12 and exact.min() > 5
    np.testing.assert_allclose(report.shift, exact, atol=0.3)
    assert f"The finer mesh ({len(calls)} solves) moves the means" in repr(report)
    assert repr(report).endswith("standard deviations; the limit is 0.5.")
    corrected = gp.sample(report.problem, 50).samples.mean(axis=0)
    assert (np.abs(corrected - means) < 0.3 * sds).all()


def test_a_linear_difference_is_corrected_in_a_round_for_each_parameter_and_two_more():
    coarse, finer, _ = with_error(-0.3)
    with pytest.warns(gp.TrustWarning):  # so large an error also varies within the posterior
        report = gp.audit(coarse, gp.sample(coarse, 50, 200), finer=finer)
    first, rounds, checks = 1, 2 + 2, 4
    assert report.fine_solves <= first + rounds + checks


def test_the_corrected_posterior_is_that_of_the_finer_mesh():
    coarse, finer, marginals = with_error(0.05)
    posterior = gp.sample(coarse, 50, 300)
    with pytest.warns(gp.TrustWarning, match="mesh is too coarse"):
        report = gp.audit(coarse, posterior, "all", finer=finer)
    # The widths remain those of the coarse mesh, and the rounds end within 0.1 sd of the means.
    for found, right in (report.posterior, True), (posterior, False):
        assert (max(map(cdf_gap, found.samples.T, marginals)) < cdf_bound(300, 2) + 0.05) == right


def test_a_mesh_that_is_fine_enough_passes():
    coarse, finer, _ = with_error(1e-4)
    report = gp.audit(coarse, gp.sample(coarse, 50), finer=finer)
    assert report.passed and np.abs(report.shift).max() < 0.25


@pytest.mark.filterwarnings("ignore::gibbspde.TrustWarning")  # of so few particles
def test_the_sampling_error_of_few_particles_is_not_blamed_on_the_mesh():
    def largest_shift(size):
        coarse, finer, _ = with_error(size)
        return np.abs(gp.audit(coarse, gp.sample(coarse, 50, 40), finer=finer).shift).max()

    # Two means of 40 samples differ by 0.2 sds. These meshes move one by 0.007 and by 3.4 sds.
    assert largest_shift(1e-4) < 0.02
    assert largest_shift(0.05) > 2


def test_a_difference_that_varies_within_the_posterior_is_not_called_corrected():
    coarse, finer, _ = with_error(0)
    rough = gp.BlackBoxModel(lambda xi: finer.predict(xi + 0.1 * np.sin(300 * xi)))
    with pytest.warns(gp.TrustWarning) as caught:
        assert not gp.audit(coarse, gp.sample(coarse, 50, 200), finer=rough).passed
    assert any("varies within the posterior" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("finer", "error", "message"),
    [
        (np.sin, TypeError, "wrapped in BlackBoxModel"),
        (gp.BlackBoxModel(lambda xi: np.nan), ValueError, "finer model fails at"),
        (gp.BlackBoxModel(lambda xi: np.ones(7)), ValueError, "7 readings"),
    ],
)
def test_a_wrong_finer_model_is_refused(finer, error, message):
    coarse = with_error(0)[0]
    with pytest.raises(error, match=message):
        gp.audit(coarse, gp.sample(coarse, 50, 100), finer=finer)
