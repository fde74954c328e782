"""The tests of rates pass what chance explains, and fail the rest."""

import warnings
from contextlib import nullcontext

import pytest
from support import ChanceFailure, assert_mostly, mostly

import gibbspde as gp
from gibbspde.tools.arguments import generator


@pytest.mark.parametrize(("failures", "passes"), [(0, True), (1, True), (5, False)])
def test_a_rate_of_failures_is_told_from_chance(failures, passes):
    with nullcontext() if passes else pytest.raises(AssertionError):
        assert_mostly(lambda seed: seed >= failures, failing=0.05)


@pytest.mark.parametrize(("failures", "passes"), [(1, True), (4, False)])
def test_a_failed_test_is_repeated_afresh_and_each_failure_is_listed(failures, passes, tmp_path):
    draws = []

    @mostly()
    def test(tmp_path):
        (tmp_path / "once").mkdir()
        draws.append(generator(0).random())
        assert len(draws) > failures

    outcome = nullcontext() if passes else pytest.raises(AssertionError)
    with pytest.warns(ChanceFailure) as listed, outcome:
        test(tmp_path=tmp_path)
    assert len(listed) == failures and len(set(draws)) == 8


def test_a_warning_counts_as_a_failure_but_an_error_is_never_put_down_to_chance():
    with pytest.warns(ChanceFailure), pytest.raises(AssertionError), warnings.catch_warnings():
        warnings.simplefilter("error", gp.TrustWarning)
        mostly()(lambda: warnings.warn("doubt", gp.TrustWarning, stacklevel=1))()
    with pytest.raises(ZeroDivisionError):
        mostly()(lambda: 1 / 0)()
