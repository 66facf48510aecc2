"""What the commands print. Results go to standard output, and everything else to standard error."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, Final

from wholescene.io.outputs.records import Area, JobRecord, RunRecord
from wholescene.redaction import printable, redact
from wholescene.report.numbers import area, percent
from wholescene.runs.results import Estimate, JobPlan, ShareEstimate

_LONGEST_LIST, _LONGEST_TABLE = 8, 30
_KINDS: Final = ("gain", "loss", "net")
_ACCURACIES = {"users": "user's", "producers": "producer's", "overall": "overall"}
_PAPERS_NAMES = {"f1": "f", "iou": "quality", "median_iou": "median_quality"}
_SUMMED_UP = ("shift_m", "segments", "seeds", "outlines", "targets", "detected_pixels")
_HEADLINE_SCORES = ("average_precision", "reference_objects", "found_within_10", "auc", "detection_rate")


def say(line: str = "") -> None:
    print(printable(line), flush=True)


def print_json(content: Any) -> None:
    say(json.dumps(content, indent=1, allow_nan=False))


def print_fields(fields: Mapping[str, Any]) -> None:
    print_rows([[name.replace("_", " "), value] for name, value in fields.items()])


def print_table(records: Sequence[Mapping[str, Any]]) -> None:
    if records:
        print_rows([[name.replace("_", " ") for name in records[0]], *(list(record.values()) for record in records)])


def print_rows(rows: Sequence[Sequence[Any]]) -> None:
    cells = [[_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_scores(scores: Mapping[str, Any]) -> None:
    shown = {name: value for name, value in scores.items() if not isinstance(value, list)}
    print_fields(
        {
            f"{name} ({_PAPERS_NAMES[name]})" if name in _PAPERS_NAMES else name: value
            for name, value in shown.items()
            if name not in _PAPERS_NAMES.values()
        }
    )
    if classes := scores.get("classes"):
        say()
        print_table(classes)
        say("\nPixels of each class of the reference (rows), as mapped (columns):")
        names = [each["class"] for each in classes]
        print_rows([["", *names], *([name, *row] for name, row in zip(names, scores["confusion"], strict=True))])
    if len(targets := scores.get("targets", [])) > 1:
        say()
        print_table([{name: value for name, value in target.items() if name != "roc"} for target in targets])


def print_run(record: RunRecord, output: str) -> None:
    print_rows(
        [
            [
                name,
                "no data" if mask["share"] is None else f"{mask['share']:.1%} of the scene",
                "" if mask["area_m2"] is None else area(mask["area_m2"]),
            ]
            for name, mask in (record["masks"] | record.get("classes", {})).items()
            if mask["share"] or name in record["masks"] or len(record["classes"]) <= _LONGEST_LIST
        ]
    )
    changes = record.get("changes", {})
    print_table(
        [
            {"change of": name} | {kind: _area_and_share(changes[f"{name}_{kind}"], kind == "net") for kind in _KINDS}
            for name in (each.removesuffix("_net") for each in changes if each.endswith("_net"))
        ]
    )
    found = record.get("fitted", {}) | {key: record.get("scores", {}).get(key) for key in _HEADLINE_SCORES}
    print_fields({name: found[name] for name in (*_SUMMED_UP, *_HEADLINE_SCORES) if found.get(name) is not None})
    if accuracy := record.get("fitted", {}).get("accuracy"):
        say(f"Accuracy on samples left out by place: {accuracy['overall_accuracy']:.1%}.")
    say(f"{redact(output)} holds {', '.join(record['outputs'])} and run.json.")


def _area_and_share(figures: Area, is_net: bool) -> str:
    return f"{area(figures['area_m2'], signed=is_net)} ({percent(figures['share'], signed=is_net)})"


def print_districts(names: Sequence[Any], series: Mapping[tuple[str, str], Any]) -> None:
    from wholescene.report.district_map import headline, leading_series

    shown = leading_series(series)
    print_table(
        [
            {"district": name}
            | {" ".join(key).strip(): headline(kind, series[key], number) for key, kind in shown.items()}
            for number, name in enumerate(names[:_LONGEST_TABLE])
        ]
    )
    if len(names) > _LONGEST_TABLE:
        say(f"and {len(names) - _LONGEST_TABLE:,} more")


def _with_interval(figures: Mapping[str, Any], name: str, is_net: bool = False) -> str:
    if figures[name] is None:
        return "unknown"
    value, low, high = (percent(figures[name + end], signed=is_net) for end in ("", "_low", "_high"))
    return f"{value} ({low.split()[0]} to {high.split()[0]})"


def _print_classes(found: Estimate) -> None:
    def rows(classes: Mapping[str, Any]) -> list[dict[str, Any]]:
        return [
            {"class": name, "share": _with_interval(each, "share"), "area": area(each["area_m2"])}
            | {"the map says": percent(each["map_share"])}
            | {
                f"{word} accuracy": _with_interval(each, f"{key}_accuracy")
                for key, word in _ACCURACIES.items()
                if f"{key}_accuracy" in each and key != "overall"
            }
            for name, each in classes.items()
        ]

    print_table(rows(found["classes"]))
    say(f"\noverall accuracy  {_with_interval(found, 'overall_accuracy')}")
    for each in found.get("districts", []):
        if any(own["share"] is not None for own in each["classes"].values()):
            say(f"\n{each['district']}, from {each['answered']} answers:")
            print_table(rows(each["classes"]))


def print_estimate(found: Estimate) -> None:
    say(f"{found['layer']}, from {found['answered']} answers, with 95 % intervals:\n")
    if "classes" in found:
        _print_classes(found)
        return
    rows = []
    estimates: dict[str, ShareEstimate] = {found["layer"]: found}
    estimates |= {kind: found[kind] for kind in _KINDS if kind in found}
    for name, each in estimates.items():
        low, high = each["area_low_m2"], each["area_high_m2"]
        assert low is not None and high is not None  # only a district can have too few points
        sizes = [area(size, high - min(low, 0)) for size in (each["area_m2"], low, high)]
        rows.append(
            {
                "": name,
                "share": _with_interval(each, "share", name == "net"),
                "area": f"{sizes[0]} ({sizes[1].split()[0]} to {sizes[2].split()[0]})",
                "the map says": percent(each["map_share"], signed=name == "net"),
                "its bias": percent(each["bias"], signed=True),
            }
        )
    print_table(rows)
    say()
    print_fields({f"{word} accuracy": _with_interval(found, f"{key}_accuracy") for key, word in _ACCURACIES.items()})
    if estimated := [each for each in found.get("districts", []) if each["share"] is not None]:
        say()
        is_net = "net" in found
        print_table(
            [
                {"district": each["district"], "answers": each["answered"]}
                | {"net" if is_net else "share": _with_interval(each.get("net", each), "share", is_net)}
                | {"the map says": percent(each.get("net", each)["map_share"], signed=is_net)}
                for each in estimated
            ]
        )


def print_plan(plan: JobPlan) -> None:
    say(f"{plan['due']} of {plan['scenes']} scenes are due{', after one fit for all' if plan['fit_first'] else ''}.\n")
    print_table(plan["steps"])
    say(f"\nPasses, memory and disk are estimates for the default profiles. Results go to {plan['output']}.")
    _print_earlier(plan["earlier"])
    _print_failures(plan["failed"])


def print_job(job: JobRecord) -> None:
    say(
        f"{len(job['done'])} done, {len(job['unchanged'])} unchanged, {len(job['failed'])} failed. "
        f"Results are in {job['output']}."
    )
    if job["outside"]:
        say(f"{len(job['outside'])} more lie outside the area of interest or the seeds.")
    if stale := job["stale"]:
        say(f"{len(stale)} more, such as {stale[0]}, have left the input and are stale. --prune removes their results.")
    if job["doubtful"]:
        say(f"The maps of {len(job['doubtful'])} of them are in doubt. report.html lists those first, and why.")
    _print_earlier(job["earlier"])
    _print_failures(job["failed"])


def _print_earlier(earlier: Mapping[str, str]) -> None:
    if earlier:
        releases = ", ".join(sorted(set(earlier.values())))
        say(f"Results of the earlier release {releases} are kept for {len(earlier)} of them. --upgrade redoes those.")


def _print_failures(failed: Mapping[str, str]) -> None:
    for scene, reason in failed.items():
        say(f"{scene}: {reason}")


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g}" if abs(value) < 100 else f"{value:.10g}"
    if isinstance(value, list):
        if len(value) > _LONGEST_LIST:
            return f"{_text(value[:3])} … {_text(value[-1])} ({len(value)} in all)"
        return ", ".join(map(_text, value)) or "none"
    return "none" if value is None else printable(str(value)).replace("\n", " ")
