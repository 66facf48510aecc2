"""Times of calls, and times and peak memory of whole commands."""

import importlib.util
import itertools
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import psutil
from threadpoolctl import threadpool_limits

NOT_RUN = "not run"


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    """The peak of resident memory, summed over the command's processes."""


def stolen_seconds():
    """Return how long a virtual machine's host has kept each core from it, so far."""
    return getattr(psutil.cpu_times(), "steal", 0.0) / psutil.cpu_count()


def installed(name):
    return importlib.util.find_spec(name) is not None


def seconds_on_one_core(call, repeats=3):
    """Return the best of several timings, so that compilation does not count."""
    timings = []
    with threadpool_limits(1):
        for _ in range(repeats):
            started = time.perf_counter()
            call()
            timings.append(time.perf_counter() - started)
    return min(timings)


def command_cost(*arguments):
    with tempfile.TemporaryFile("w+") as log:
        started, peak, stolen = time.perf_counter(), 0, stolen_seconds()
        process = psutil.Popen(list(map(str, arguments)), stdout=subprocess.DEVNULL, stderr=log)
        for turn in itertools.count():
            with suppress(psutil.Error):
                # Listing the children is slow, and would take a share of the cores from what is measured.
                if turn % 40 == 0:
                    family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            if process.poll() is not None:
                break
            time.sleep(0.05)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{arguments} failed:\n{log.read()[-2000:]}")
    seconds = time.perf_counter() - started
    if (share := (stolen_seconds() - stolen) / seconds) > 0.05:
        print(f"The host took {share:.0%} of the cores' time from a run of {seconds:.0f} s.", file=sys.stderr)
    return Cost(seconds, peak / 1e6)


def wholescene_cost(*arguments, keep=None):
    """Run a command with all its outputs. They are deleted, unless `keep` names a folder for them."""
    folder = tempfile.mkdtemp()
    try:
        return command_cost(sys.executable, "-m", "wholescene", *arguments, "-o", keep or folder)
    finally:
        shutil.rmtree(folder)


def speed_up(peer_seconds, our_seconds):
    return NOT_RUN if peer_seconds is None else f"{peer_seconds / our_seconds:.1f}×"
