"""What the commands print. Results go to standard output, and everything else to standard error."""

import json
import logging
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from wholescene.redaction import redact

_LONGEST_LIST = 8
_SUMMED_UP = ("segments", "seeds", "outlines", "targets", "detected_pixels")
_HEADLINE_SCORES = ("average_precision", "reference_objects", "found_within_10", "auc", "detection_rate")


class _StandardError(logging.Handler):
    """Prints each note once, however many scenes give it."""

    def __init__(self) -> None:
        super().__init__()
        self.noted: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = redact(record.getMessage())
        if record.levelno == logging.WARNING:
            if message in self.noted:
                return
            self.noted.add(message)
            message = f"Note: {message}"
        # Looked up each time, since a progress bar swaps it to keep lines above itself.
        print(message, file=sys.stderr)


def log_to_standard_error() -> None:
    log = logging.getLogger("wholescene")
    log.handlers, log.propagate = [_StandardError()], False
    log.setLevel(logging.INFO)


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=1, allow_nan=False))


def print_fields(fields: Mapping[str, Any]) -> None:
    print_rows([[name.replace("_", " "), value] for name, value in fields.items()])


def print_table(records: Sequence[Mapping[str, Any]]) -> None:
    if records:
        print_rows([[name.replace("_", " ") for name in records[0]], *(list(record.values()) for record in records)])


def print_rows(rows: Sequence[Sequence[Any]]) -> None:
    cells = [[_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_scores(scores: Mapping[str, Any]) -> None:
    print_fields({name: value for name, value in scores.items() if not isinstance(value, list)})
    if len(targets := scores.get("targets", [])) > 1:
        print()
        print_table([{name: value for name, value in target.items() if name != "roc"} for target in targets])


def print_run(record: Mapping[str, Any], output: str) -> None:
    print_rows(
        [
            [
                name,
                "no data" if mask["share"] is None else f"{mask['share']:.1%} of the scene",
                "" if mask["area_m2"] is None else f"{mask['area_m2'] / 1e4:,.2f} ha",
            ]
            for name, mask in record["masks"].items()
        ]
    )
    found = record.get("fitted", {}) | {key: record.get("scores", {}).get(key) for key in _HEADLINE_SCORES}
    print_fields({name: found[name] for name in (*_SUMMED_UP, *_HEADLINE_SCORES) if found.get(name) is not None})
    print(f"{redact(output)} holds {', '.join(record['outputs'])} and run.json.")


def print_plan(plan: Mapping[str, Any]) -> None:
    print(f"{plan['due']} of {plan['scenes']} scenes are due{', after one fit for all' * plan['fit_first']}.\n")
    print_table(plan["steps"])
    print(f"\nPasses, memory and disk are estimates for the default profiles. Results go to {plan['output']}.")
    _print_earlier(plan["earlier"])
    _print_failures(plan["failed"])


def print_job(job: Mapping[str, Any]) -> None:
    print(
        f"{len(job['done'])} done, {len(job['unchanged'])} unchanged, {len(job['failed'])} failed. "
        f"Results are in {job['output']}."
    )
    if job["outside"]:
        print(f"{len(job['outside'])} more lie outside the area of interest or the seeds.")
    if job["doubtful"]:
        print(f"The maps of {len(job['doubtful'])} of them are in doubt. report.html lists those first, and why.")
    _print_earlier(job["earlier"])
    _print_failures(job["failed"])


def _print_earlier(earlier: Mapping[str, str]) -> None:
    if earlier:
        releases = ", ".join(sorted(set(earlier.values())))
        print(f"Results of the earlier release {releases} are kept for {len(earlier)} of them. --upgrade redoes those.")


def _print_failures(failed: Mapping[str, str]) -> None:
    for scene, reason in failed.items():
        print(f"{scene}: {reason}")


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g}" if abs(value) < 100 else f"{value:.10g}"
    if isinstance(value, list):
        if len(value) > _LONGEST_LIST:
            return f"{_text(value[:3])} … {_text(value[-1])} ({len(value)} in all)"
        return ", ".join(map(_text, value)) or "none"
    return "none" if value is None else str(value)
