import warnings

import numpy as np
import pytest

import gibbspde as gp


@pytest.fixture(scope="module")
def solved():
    problem = gp.examples.layered(cells=10)
    return problem, gp.sample(problem, problem.weight, 500)


@pytest.mark.parametrize("summary", [np.min, lambda u: u[:6].reshape(2, 3)])
def test_a_smooth_quantity_takes_few_solves(solved, summary):
    problem, posterior, calls = *solved, []
    found = gp.predict(
        problem, posterior, lambda xi: calls.append(0) or summary(problem.model.solve(xi))
    )
    exact = np.array([summary(problem.model.solve(xi)) for xi in posterior.samples])
    assert found.shape == exact.shape and len(calls) <= 100
    assert (np.sqrt(np.mean((found - exact) ** 2, axis=0)) < 0.05 * exact.std(axis=0)).all()


def test_a_jump_is_warned_of_or_evaluated_everywhere(solved):
    problem, posterior = solved
    limit = np.quantile(posterior["E2"], 0.8)
    with pytest.warns(gp.TrustWarning, match="after 60 calls"):
        gp.predict(problem, posterior, lambda xi: xi[1] > limit, max_calls=60)
    found = gp.predict(problem, posterior, lambda xi: xi[1] > limit, max_calls=500)
    np.testing.assert_array_equal(found, posterior["E2"] > limit)


@pytest.mark.parametrize("column", [0, 2, 4])
def test_a_lucky_check_does_not_clear_a_jump(solved, column):
    values = solved[1].samples[:, column]
    limit = np.median(values)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = gp.predict(*solved, lambda xi: xi[column] > limit)
    assert caught or np.sqrt(np.mean((found - (values > limit)) ** 2)) < 0.05 * 0.5


def test_a_kink_in_a_tail_is_found(solved):
    problem, posterior = solved
    means, sds = posterior.samples.mean(axis=0), posterior.samples.std(axis=0)
    for signs in [1, 1, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 0, 1, 1]:
        along = np.array(signs) / sds
        limit = np.quantile((posterior.samples - means) @ along, 0.99)

        def kinked(xi, along=along, limit=limit):
            return (xi - means) @ along + 10 * np.maximum((xi - means) @ along - limit, 0)

        with warnings.catch_warnings(record=True, action="always") as caught:
            errors = gp.predict(problem, posterior, kinked, max_calls=120) - kinked(
                posterior.samples
            )
        assert caught or np.sqrt(np.mean(errors**2)) < 0.05 * kinked(posterior.samples).std()


def test_constants_and_failures(solved):
    np.testing.assert_allclose(gp.predict(*solved, lambda xi: 3.0), 3)
    with pytest.raises(ValueError, match="not finite at the sample"):
        gp.predict(*solved, lambda xi: np.nan)
