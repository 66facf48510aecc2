"""Rays towards the sun, on a block whose shadow is known."""

import numpy as np
import pytest

from wholescene.kernels.spatial.sun_rays import LIT, SHADED, UNKNOWN, caster_scores, ray_lengths

TOWARDS = [(1, 0), (0, 1), (-1, 0), (0, -1)]


@pytest.mark.parametrize("turns", range(4))
def test_a_ray_has_its_caster_and_its_length_where_both_are_seen(turns):
    state, scores = np.full((30, 4), LIT, np.uint8), np.zeros((30, 4), np.uint8)
    state[8:20], scores[20:] = SHADED, 90
    state[20, 1] = state[7, 2] = UNKNOWN
    state[14, 3] = LIT
    turned = np.rot90(state, turns), np.rot90(scores, turns)
    casters = np.rot90(caster_scores(*turned, TOWARDS[turns], 4, 1, 50), -turns)
    lengths = np.rot90(ray_lengths(turned[0], TOWARDS[turns]), -turns)
    assert casters[9].tolist() == [90, 50, 90, 90]
    assert lengths[9].tolist() == [12, 0, 0, 6] and lengths[19].tolist() == [12, 0, 0, 5]
    assert not casters[state != SHADED].any() and not lengths[state != SHADED].any()
