"""The data that do not come from the model that inverts them."""

import numpy as np
import pytest

from gibbspde.study import crime


def gap(source):
    own = crime.specimen("same")[0]
    return np.linalg.norm(crime.specimen(source)[0] - own) / np.linalg.norm(own)


@pytest.mark.parametrize("source", ["fine", "disc"])
def test_each_source_is_tried_with_noise_above_and_below_its_error(source):
    quiet, loud = sorted(noise for name, noise in crime.CASES if name == source)
    assert quiet < gap(source) < loud


def test_only_blocks_that_the_disc_does_not_reach_are_judged():
    corners = np.stack(np.meshgrid(np.arange(3), np.arange(3)), axis=-1).reshape(9, 2) / 3
    nearest = np.clip(crime.CENTRE, corners, corners + 1 / 3)
    reached = np.linalg.norm(nearest - crime.CENTRE, axis=1) < crime.RADIUS
    assert np.isnan(crime.specimen("disc")[1]).tolist() == reached.tolist()
    assert reached.sum() == 4
