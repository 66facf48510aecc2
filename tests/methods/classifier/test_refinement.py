import numpy as np
import pytest
from affine import Affine

from wholescene.methods.classifier.georeference import Georeference
from wholescene.methods.classifier.refinement import Examples

PIXEL, FACTOR = 0.2, 3


def observations(labels):
    """Return what the samples of each label count as."""
    pixels, georeference = np.argwhere(labels), Georeference("map", Affine.identity(), FACTOR * PIXEL)
    examples = Examples(labels[labels > 0], pixels // FACTOR, None, None, None, None, georeference, 0.0)
    return np.bincount(examples.labels, examples.weights)[1:]


def disc(centre, metres):
    rows, columns = np.ogrid[:600, :600]
    return (np.hypot(rows - centre, columns - centre) * PIXEL <= metres).astype("uint8")


def test_a_sample_counts_the_same_wherever_it_lies():
    counts = [observations(disc(centre, 3))[0] for centre in range(300, 330, 2)]
    assert 1 < min(counts) < max(counts) < 1.05 * min(counts)


def test_a_point_counts_once_and_a_polygon_by_its_area():
    labels = disc(300, 50)
    labels[300, 300] = 2
    assert observations(labels) == pytest.approx([np.pi * 50**2 / 6**2, 1], rel=0.1)  # the rim counts a little more
