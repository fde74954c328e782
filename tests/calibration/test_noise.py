import warnings

import numpy as np
import pytest
from scipy import signal, stats
from support import FALSE_ALARM, assert_matches, linear

import gibbspde as gp
from gibbspde.problem.whitening import Correlation

pytestmark = pytest.mark.filterwarnings("ignore:the residuals:gibbspde.TrustWarning")
WIDE = [stats.norm(0, 30)] * 2


def autoregressive(rng, count):
    return signal.lfilter([np.sqrt(0.19)], [1, -0.9], rng.standard_normal(count + 100))[100:]


def line(times, data, loss="squared", units=1, **described):
    design = np.c_[np.ones(len(times)), np.sin(9 * times)] * np.reshape(units, (-1, 1))
    problem = linear(design, WIDE, data)
    return gp.Problem(problem.model, problem.prior, data, loss, **described), design


def fitted(problem, **options):
    return gp.calibrate_weight(problem, noise="fitted", particles=300, **options)


@pytest.mark.parametrize("count", [40, 400])
@pytest.mark.parametrize("kind", [1, 2])
def test_whitening_undoes_the_covariance_at_uneven_and_repeated_places(kind, count):
    places = np.sort(np.random.default_rng(0).choice(np.r_[:150, 400:550] ** 1.2, count))
    r = np.abs(places - places[:, None]) / 30
    covariance = 0.8 * (1 + (kind - 1) * r) * np.exp(-r) + 0.2 * np.eye(count)
    correlation = Correlation(places[:, None], kind, 30, 0.2)
    white = correlation.whiten(np.linalg.cholesky(covariance).T)
    # Long, smooth series draw repeated places a hundredth of a step apart.
    np.testing.assert_allclose(
        white @ white.T, np.eye(count), atol=0.02 if (kind, count) == (2, 400) else 1e-9
    )
    assert correlation.log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1], rel=0.01)


def test_intervals_cover_under_correlated_noise_and_plain_ones_do_not():
    times, hits = np.linspace(0, 1, 250), []
    for seed in range(24):
        problem = line(times, autoregressive(np.random.default_rng(seed), 250), sensors=times)[0]
        results = fitted(problem, seed=seed), gp.calibrate_weight(problem, seed=seed, particles=300)
        hits.append([np.abs((r.posterior.samples < 0).mean(axis=0) - 0.5) < 0.45 for r in results])
    with_fit, without = np.sum(hits, axis=(0, 2))
    assert without < stats.binom.ppf(FALSE_ALARM, 48, 0.9) <= with_fit


@pytest.mark.parametrize(
    ("loss", "method"),
    [
        ("squared", None),
        ("squared", gp.Method.emulator()),
        (gp.losses.Huber(2.0), None),
        (lambda r: np.log(np.cosh(r / 3)).sum(axis=-1), None),
    ],
)
def test_channels_of_any_units_give_the_posterior_of_the_true_noise(loss, method):
    """One is correlated and one is not; rows come in any order."""
    rng, times = np.random.default_rng(0), np.tile(np.linspace(0, 1, 1500), 2)
    units, order = np.repeat([1, 1e-6], 1500), rng.permutation(3000)
    data = units * np.r_[autoregressive(rng, 1500), 4 * rng.standard_normal(1500)]
    described = {"sensors": times[order], "channels": np.repeat(["T", "$p$"], 1500)[order]}
    problem = line(times[order], data[order], loss, units[order], **described)[0]
    result = fitted(problem, method=method)
    rows = np.c_[line(times, data)[1], data / units]
    white = np.vstack([(rows[1:1500] - 0.9 * rows[:1499]) / np.sqrt(0.19), rows[1500:] / 4])
    mean, sds = (
        np.linalg.lstsq(white[:, :2], white[:, 2])[0],
        np.linalg.norm(white[:, :2], axis=0) ** -1,
    )
    # The fitted length has a relative error of 12 %, and 300 samples add 4 %.
    np.testing.assert_allclose(result.posterior.samples.std(axis=0), sds, rtol=0.35)
    assert (np.abs(result.posterior.samples.mean(axis=0) - mean) < 0.7 * sds).all()
    assert gp.audit(result.problem, result.posterior).passed
    titles = {a.get_title("left") for a in gp.plots.residuals(problem, result.posterior, 5).axes}
    assert titles == {"T", r"\$p\$"}


def test_independent_noise_is_hardly_widened():
    times, ratios = np.linspace(0, 1, 100), []
    for seed in range(8):
        problem = line(times, np.random.default_rng(seed).standard_normal(100), sensors=times)[0]
        results = fitted(problem, seed=seed), gp.calibrate_weight(problem, seed=seed, particles=300)
        ratios.append(np.divide(*(r.posterior.samples.std(axis=0) for r in results)))
    assert 0.9 < np.median(ratios) < 1.1


def test_channels_that_err_together_do_not_count_twice():
    times, rng = np.linspace(0, 1, 400), np.random.default_rng(0)
    data = (rng.standard_normal(400) + 0.1 * rng.standard_normal((4, 400))).ravel()
    places, labels = np.tile(times, 4), np.repeat(range(4), 400)
    posterior = fitted(line(places, data, sensors=places, channels=labels)[0]).posterior
    assert posterior["x0"].std() == pytest.approx(1 / np.sqrt(400), rel=0.25)


@pytest.mark.parametrize("given", [("sensors", "channels"), ("sensors",), ()])
def test_correlation_within_interleaved_channels_is_noticed(given):
    times, rng = np.repeat(np.linspace(0, 1, 300), 3), np.random.default_rng(0)
    described = {"sensors": times, "channels": ["a", "b", "c"] * 300}
    series = np.transpose([autoregressive(rng, 300) for _ in range(3)]).ravel()
    for data, correlated in (series, True), (rng.standard_normal(900), False):
        problem = line(times, data, **{name: described[name] for name in given})[0]
        texts = gp.calibrate_weight(problem, particles=200).warnings
        assert any("neighbours correlate" in text for text in texts) == correlated
        assert any("of 'a', 'b', 'c'" in text for text in texts) == (
            correlated and "channels" in given
        )


def test_what_cannot_be_fitted_is_refused():
    times = np.linspace(0, 1, 20)
    with pytest.raises(ValueError, match="channel 'b' has 2 readings"):
        fitted(line(times, np.sin(50 * times), channels=["a"] * 18 + ["b"] * 2)[0])
    with pytest.raises(ValueError, match="channels has 3 rows"):
        line(times, times, channels=[1, 2, 3])
    with pytest.raises(ValueError, match="noise must be"):
        gp.calibrate_weight(line(times, times)[0], noise="auto")


@pytest.mark.parametrize(("kind", "count"), [(1, 400), (2, 400), (3, 40)])
def test_the_root_gives_the_variance_of_any_sum(kind, count):
    rng = np.random.default_rng(0)
    places, sums = np.cumsum(rng.uniform(1, 3, count)), rng.standard_normal((3, count))
    r = np.abs(places - places[:, None]) / 30
    kernel = [np.exp(-r), (1 + r) * np.exp(-r), np.exp(-r * r / 2)][kind - 1]
    rooted = Correlation(places[:, None], kind, 30, 0.2).times_root(sums)
    np.testing.assert_allclose(
        rooted @ rooted.T, sums @ (0.8 * kernel + 0.2 * np.eye(count)) @ sums.T
    )


def known_covariance(count):
    sds = np.geomspace(0.1, 10, count)
    return 0.9 ** np.abs(np.arange(count) - np.arange(count)[:, None]) * np.outer(sds, sds)


@pytest.mark.parametrize("gaps", [[], [3, 4, 50]])
def test_a_known_covariance_gives_generalised_least_squares(gaps):
    times, covariance = np.linspace(0, 1, 300), known_covariance(300)
    data = np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal(300)
    data[gaps], kept = np.nan, np.setdiff1d(range(300), gaps)
    with warnings.catch_warnings(action="ignore"):
        problem, design = line(times, data, gp.losses.Squared(covariance=covariance))
    result = gp.calibrate_weight(problem)
    weighted = np.linalg.solve(covariance[np.ix_(kept, kept)], design[kept]).T
    spread = np.linalg.inv(weighted @ design[kept])
    sds, mean = np.sqrt(spread.diagonal()), spread @ weighted @ data[kept]
    assert abs(np.log(2 * result.weight)) < stats.norm.isf(FALSE_ALARM / 2) * np.sqrt(2 / 300)
    scale = np.sqrt(2 * result.weight)
    assert_matches(result.posterior, list(map(stats.norm, mean, sds / scale)))


def test_a_covariance_of_a_row_serves_each_row_of_a_table():
    covariance, rows = known_covariance(3), np.random.default_rng(0).standard_normal((5, 3))
    loss = gp.losses.Huber(0.5, covariance=covariance)
    flat = loss.of_readings(np.arange(15))
    assert flat(rows.ravel()) == pytest.approx(loss(rows).sum())
    by_differences = [(loss(rows + 1e-6 * e) - loss(rows - 1e-6 * e)) / 2e-6 for e in np.eye(3)]
    np.testing.assert_allclose(loss.slopes(rows).T, by_differences, rtol=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"scale": np.eye(3)}, "as covariance="),
        ({"scale": 2, "covariance": np.eye(3)}, "not both"),
        ({"covariance": np.ones(3)}, r"shape \(D, D\)"),
        ({"covariance": np.ones((3, 3))}, "positive definite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
    ],
)
def test_a_wrong_covariance_is_refused(given, message):
    with pytest.raises(ValueError, match=message):
        gp.losses.Squared(**given)
