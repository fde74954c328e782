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


def test_a_starved_surrogate_is_flagged():
    with pytest.warns(gp.TrustWarning):
        starved = gp.sample(EXAMPLE, EXAMPLE.weight, method=gp.Method(max_atoms=1))
    with pytest.warns(gp.TrustWarning, match="audit failed"):
        report = gp.audit(EXAMPLE, starved)
    assert not report.passed and "FAILED" in repr(report)
    beyond = (report.weighted_errors > 0.1).sum()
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
