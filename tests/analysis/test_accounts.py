"""Each rule by which residuals are told to be noise or a misfit, on a case that needs it."""

import numpy as np
import pytest
from analysis.linear_fits import LINE, TIMES, accounted, linearised, noise
from scipy import signal, stats
from scipy.spatial.distance import cdist
from support import FALSE_ALARM

import gibbspde as gp
from gibbspde.analysis.regression import regress
from gibbspde.problem import whitening

SHORT = np.linspace(0, 1, 120)
WAVE = np.c_[np.ones(120), np.sin(9 * SHORT)]
GRID = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 9)] * 2), -1).reshape(-1, 2)
PLANE = np.c_[np.ones(81), GRID]


def smooth_noise(seed, places, lengths):
    places = places.reshape(len(places), -1) / lengths
    kernel = 0.99 * np.exp(-cdist(places, places, "sqeuclidean") / 2) + 0.01 * np.eye(len(places))
    return np.linalg.cholesky(kernel) @ noise(seed, len(places))


def correlation_of(account):
    return account.loss.channels[0].correlation


@pytest.mark.parametrize(
    ("design", "sensors", "draw"),
    [
        (WAVE, SHORT, lambda seed: smooth_noise(seed, SHORT, 0.03)),
        (PLANE, GRID, lambda seed: smooth_noise(seed, GRID, 0.2)),
        (WAVE, SHORT, lambda seed: noise(seed, 120, 0.98)),
    ],
    ids=["a smooth series", "a smooth field", "a slow but rough series"],
)
def test_correlated_noise_is_no_trend(design, sensors, draw):
    alarms = sum(not accounted(design, draw(s), sensors=sensors).parts.agree for s in range(5))
    assert alarms <= stats.binom.isf(FALSE_ALARM, 5, 0.02)


def test_a_misfit_of_a_short_pulse_is_no_noise_however_long_the_record():
    along = (TIMES - 0.1) / 0.03
    design, misfit = np.exp(-(along**2))[:, None] * np.c_[along**0, along], (along - 1.3) ** 2
    for seed in range(3):
        assert not accounted(design, noise(seed) + 15 * np.exp(-misfit), sensors=TIMES).parts.agree


def test_copies_of_a_channel_do_not_make_a_trend_of_its_noise():
    times, one = np.tile(SHORT[::2], 6), noise(0, 60, 0.5) + 2.5 * (2 * SHORT[::2] - 1) ** 2
    design, data = np.c_[times**0, times], np.tile(one, 6) + 0.01 * noise(1, 360)
    assert accounted(design[:60], one, sensors=times[:60]).parts.agree
    assert accounted(design, data, sensors=times, channels=np.repeat(range(6), 60)).parts.agree


def test_the_intervals_hold_the_jackknifes_variance_and_its_bias():
    design, data = TIMES[:, None], 30 * TIMES**3 + noise(0)
    parts = accounted(design, data, fitted=False).parts
    quarters = np.eye(4, dtype=bool).repeat(50, axis=1)
    whole, *without = (np.linalg.lstsq(design[r], data[r])[0][0] for r in (TIMES < 2, *~quarters))
    shifts, student = np.array(without) - whole, stats.t.ppf(0.95, 3) / stats.norm.ppf(0.95)
    expected = student * np.sqrt(3 / 4 * shifts @ shifts + (3 * shifts.mean()) ** 2)
    assert parts.growth * parts.whole_sds == pytest.approx(expected, rel=0.01)


def test_channels_that_disagree_count_alike_and_not_by_how_well_they_can_be_matched():
    offsets = np.array([0, 0.5, 6, 9])
    where = {"sensors": np.tile(SHORT, 4), "channels": np.repeat(range(4), 120)}
    parts = accounted(np.ones((480, 1)), offsets.repeat(120) + noise(0, 480), **where).parts
    # Each channel's weight has a relative error of √(3 / 120).
    error = np.sqrt(3 / 120) * offsets.std() / 2
    assert abs(parts.whole[0] - offsets.mean()) < stats.norm.isf(FALSE_ALARM / 2) * error


def test_an_uncertain_correlation_widens_the_intervals_and_a_sure_one_does_not():
    few, many = (
        [accounted(np.ones((n, 1)), noise(seed, n, r)).widening for seed in range(3)]
        for n, r in ((60, 0.9), (600, 0.5))
    )
    # Student's t asks that much for the three independent readings that the few are worth.
    assert np.median(many) < 1.1 < np.median(few)


def test_a_weighted_mean_of_short_channels_allows_for_its_uncertain_weights():
    readings = np.random.default_rng(0).standard_normal((500, 8, 10))
    columns = np.stack([readings, np.full_like(readings, 1e3)], axis=2)
    fits = [regress(rows @ rows.mT, np.full(8, 10)) for rows in columns]
    errors = np.array([abs(f.shift[0]) / np.sqrt(f.covariance[0, 0]) for f in fits])
    widenings, reach = np.array([f.widening for f in fits]), stats.t.ppf(0.95, 79)
    fewest, most = stats.binom.interval(1 - FALSE_ALARM, 500, 0.9)
    assert np.sum(errors < reach) < fewest <= np.sum(errors < reach * widenings) <= most
    account = accounted(np.ones((80, 1)), readings[0].ravel(), channels=np.repeat(range(8), 10))
    assert account.widening > 0.95 * widenings[0] > 1.1


def test_outliers_do_not_hide_a_correlation():
    data = noise(0, 200, 0.8) + 30 * (np.arange(200) % 23 == 5)
    found = correlation_of(accounted(LINE, data, gp.losses.Huber(1.345), sensors=TIMES))
    assert found.kind > 0 and found.at(np.array(TIMES[1] / found.lengths[0])) > 0.6


def test_a_long_smooth_series_gets_a_smooth_correlation():
    data = signal.lfilter([1], [1, -0.8], noise(0, 600, 0.8))
    assert "Matérn" in str(correlation_of(accounted(np.ones((600, 1)), data)))


def test_each_coordinate_has_its_own_length():
    data = smooth_noise(0, GRID, np.array([0.08, 0.3]))
    across, along = correlation_of(accounted(PLANE, data, sensors=GRID)).lengths
    assert along > 2 * across


def test_short_channels_share_a_correlation():
    data, channels = noise(0, 400, 0.7), np.repeat(range(20), 20)
    found = accounted(np.ones((400, 1)), data, channels=channels).loss.channels
    assert len({str(c.correlation) for c in found}) == 1 and found[0].correlation.kind > 0


def test_parts_that_tell_nothing_give_lapack_no_empty_array(monkeypatch):
    sizes, solve = [], whitening.lapack.dtbtrs
    monkeypatch.setattr(
        whitening.lapack, "dtbtrs", lambda a, b, **k: sizes.append(b.size) or solve(a, b, **k)
    )
    accounted((np.arange(400) < 150)[:, None] * 1.0, noise(0, 400, 0.7))
    assert min(sizes) > 0


@pytest.mark.parametrize("fitted", [False, True])
def test_a_run_must_leave_the_misfit_that_was_foreseen(fitted):
    account = accounted(LINE, noise(0), fitted=fitted)
    borne_out = [account.foresaw(linearised(LINE, size * noise(0))) for size in (0.7, 1, 1.4)]
    assert borne_out == [False, True, False]
