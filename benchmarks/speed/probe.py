"""Run a command while counting its tasks, their seconds and the bytes that cross seams.

python -m benchmarks.speed.probe RECORD.json COMMAND ...
"""

import json
import sys
import time
from pathlib import Path

from wholescene.cli.app import run_command
from wholescene.cli.process import tune_process


def main():
    tune_process()
    import dask.config
    import dask.threaded
    from dask.callbacks import Callback

    import wholescene.runs.single.run  # noqa: F401  (imports vary by more than the client's work)
    from wholescene.chunked.persistence import summary_files
    from wholescene.methods.registry import METHODS

    METHODS[sys.argv[2]].load()
    stages, read_summary = [], summary_files.read_summary

    def counted_read(*arguments):
        table = read_summary(*arguments)
        if stages and "seconds" not in stages[-1]:
            stages[-1]["reads"].append(sum(values.nbytes for values in table.values()))
        return table

    def scheduler(graph, keys, callbacks):
        stage, began = {"name": next(key[0] for key in graph if isinstance(key, tuple)), "reads": [], "tasks": []}, {}
        stage["merged"] = any(key[0].startswith("merge-") for key in graph if isinstance(key, tuple))
        stages.append(stage)
        timer = Callback(
            pretask=lambda key, *_: began.update({key: time.perf_counter()}),
            posttask=lambda key, *_: stage["tasks"].append(time.perf_counter() - began.pop(key)),
        )
        started = time.perf_counter()
        results = dask.threaded.get(graph, keys, callbacks=[*callbacks, timer._callback])
        stage.update(seconds=time.perf_counter() - started, reads=sum(stage["reads"]))
        return results

    summary_files.read_summary = counted_read
    began = time.perf_counter()
    try:
        with dask.config.set(scheduler=scheduler):
            run_command(sys.argv[2:])
    finally:
        Path(sys.argv[1]).write_text(json.dumps({"stages": stages, "seconds": time.perf_counter() - began}))


if __name__ == "__main__":
    main()
