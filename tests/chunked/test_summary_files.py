"""Summaries are read by many threads at once."""

import ast
import gc
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from wholescene.chunked.persistence.summary_files import read_summary, write_summary


def test_threads_may_switch_while_a_header_is_parsed(tmp_path):
    write_summary(location := str(tmp_path / "summary.npz"), {"counts": np.arange(6).reshape(2, 3)})

    def switch_threads(phase, details):
        if sys._getframe(1).f_code is ast.parse.__code__:
            time.sleep(1e-3)

    def total(depth):
        return total(depth - 1) if depth else read_summary(location)["counts"].sum()

    thresholds = gc.get_threshold()
    gc.callbacks.append(switch_threads)
    gc.set_threshold(1, 10**6, 10**6)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(total, range(40))) == [15] * 40
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(switch_threads)
