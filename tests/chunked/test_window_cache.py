import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from wholescene.chunked.persistence.window_cache import WindowCache, cached, caching_in
from wholescene.chunked.raster import Raster, Reader
from wholescene.chunked.window import Window

VALUES = np.arange(2 * 60 * 50, dtype=np.float32).reshape(2, 60, 50)


class Counted(Raster):
    def __init__(self, gain=1):
        super().__init__(VALUES.shape[1:], np.float32, 2)
        self.gain, self.computed = gain, 0

    def recipe(self):
        return self.gain

    def compute(self, window, reader):
        self.computed += 1
        return self.gain * VALUES[window.within(Window.whole(self.shape))]


def through(cache, *sources):
    with caching_in(cache):
        return [cached(each) for each in sources]


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 50), st.integers(0, 40), st.integers(1, 10)), max_size=12))
def test_any_windows_of_two_rasters_have_their_own_values(reads):
    rasters = through(WindowCache(8000), Counted(1), Counted(2))
    for index, top, left, side in reads:
        found = Reader().read(rasters[index], Window(top, left, top + side, left + side))
        assert np.array_equal(found, (index + 1) * VALUES[:, top : top + side, left : left + side])


def test_a_window_is_computed_again_only_after_it_was_dropped():
    source, cache, first = Counted(), WindowCache(4000), Window(10, 10, 20, 20)
    for window, computed in ((first, 1), (first.grow(3), 1), (first.shift(25, 25), 2), (first, 3)):
        Reader().read(*through(cache, source), window)
        assert source.computed == computed
    assert cached(source) is source
