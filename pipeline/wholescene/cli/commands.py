"""The commands. Each imports what it needs when it runs, so that `--help` stays quick."""

import logging
import os
import shlex
import shutil
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import typer

import wholescene as ws
from wholescene.cli.parameters import with_options
from wholescene.cli.printing import (
    print_fields,
    print_job,
    print_json,
    print_plan,
    print_run,
    print_scores,
    print_table,
    say,
)
from wholescene.methods.cover.settings import TrainSettings
from wholescene.methods.registry import Method
from wholescene.methods.settings import CLASSES, FIELD, Settings, StrictModel
from wholescene.redaction import redact
from wholescene.runs.logs import logged_as
from wholescene.runs.options import ComputeOptions, DistrictOptions, OutputOptions, SceneOptions

SceneArgument = Annotated[
    str, typer.Argument(metavar="SCENE", help="A raster, a Zarr store, or a folder or quoted glob of tiles.")
]
Output = Annotated[str, typer.Option("--output", "-o", help="The folder to write.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result, once the new one is whole.")]
Date = Annotated[str | None, typer.Option(help="Which of a job's dates, if it has several.")]
Classes = Annotated[str | None, typer.Option(help=CLASSES.description)]
Upgrade = Annotated[
    bool, typer.Option("--upgrade", help="Redo what an earlier release finished, instead of keeping it.")
]


def demo(
    compute: ComputeOptions,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")] = Path("demo"),
    size: Annotated[int, typer.Option(min=256, help="The town's side in pixels.")] = 1024,
    seed: Annotated[int, typer.Option(min=0, help="Another seed draws another town.")] = 0,
    as_json: AsJson = False,
) -> None:
    """Run the methods on synthetic scenes, and score them against their exact truth."""
    from wholescene.runs.clusters import compute_on
    from wholescene.runs.demo import run_demo

    with compute_on(compute):
        summary = run_demo(output, size, seed)
    if as_json:
        print_json(summary)
        return
    print_table(summary["scores"])
    say("\nThe scenes are synthetic, and far easier than real imagery: docs/accuracy.md has real scores.")
    say(f"Look at {summary['picture']}, and at report.html in each method's folder beside it.")
    say(f"To explore them, and to outline by clicking: {program()} view {shlex.quote(str(output / 'cover'))}")


def program() -> str:
    """Return the command that starts this program, even if its environment is not active."""
    own = Path(sys.executable).with_name("wholescene")
    is_found = shutil.which("wholescene") or not own.exists()
    return (
        "wholescene" if is_found else shlex.quote(os.path.relpath(own) if own.is_relative_to(Path.cwd()) else str(own))
    )


def info(scene: SceneArgument, options: SceneOptions, as_json: AsJson = False) -> None:
    """Say how a scene is understood: its grid, band roles, nodata and wavelengths."""
    described = ws.info(scene, **dict(options))
    if as_json:
        print_json(described)
        return
    notes = described.pop("notes")
    print_fields(described)
    for note in notes:
        say(f"Note: {note}")


def train(
    scenes: Annotated[list[str], typer.Argument(metavar="SCENE...", help="One scene or several.")],
    samples: Annotated[
        list[str],
        typer.Option(
            metavar="FILE",
            help="Polygons with a 'class' field, or a label raster (1 vegetation, 2 shadow, 3 other, "
            "4 water, 5 trees, 6 buildings, 7 paved, 8 bare). Once, or once per scene.",
        ),
    ],
    output: Annotated[str, typer.Option("--output", "-o", help="The model file to write.")],
    settings: TrainSettings,
    options: SceneOptions,
    compute: ComputeOptions,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Refine the default maps with samples, as a model for `cover`."""
    from wholescene.runs.training import train_to_file

    model = train_to_file(scenes, samples, output, settings, options, compute, overwrite=overwrite)
    summary = {"model": output, "profile": model.profile, "bands": model.bands}
    counts = {f"{name}_pixels": count for name, count in model.samples.items()}
    (print_json if as_json else print_fields)(summary | counts)


def evaluate(
    layer: Annotated[
        str, typer.Argument(metavar="LAYER", help="A mask, a class map, scores or outlines; or a run or a job.")
    ],
    reference: Annotated[
        str,
        typer.Option(
            metavar="FILE", help="A raster (classes, or 1 yes, 0 no, 255 left out), polygons or check points."
        ),
    ],
    compute: ComputeOptions,
    false_alarm_rate: Annotated[float, typer.Option(help="Where to read the detection rate of scores.")] = 0.01,
    name: Annotated[str | None, typer.Option("--layer", help="Which layer of a run or a job.")] = None,
    date: Date = None,
    unmarked: Annotated[
        Literal["no", "unknown"] | None, typer.Option(help="What the ground between the reference's features is.")
    ] = None,
    field: Annotated[str | None, typer.Option(help=FIELD.description)] = None,
    classes: Classes = None,
    as_json: AsJson = False,
) -> None:
    """Score a layer against a reference."""
    from wholescene.runs.clusters import compute_on

    with compute_on(compute):
        scores = ws.evaluate(
            layer,
            reference,
            false_alarm_rate=false_alarm_rate,
            name=name,
            date=date,
            unmarked=unmarked,
            field=field,
            classes=classes,
        )
    (print_json if as_json else print_scores)(scores)


def run(
    job: Annotated[str, typer.Argument(metavar="JOB.yaml", help="A job file.")],
    compute: ComputeOptions,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan, and do nothing.")] = False,
    upgrade: Upgrade = False,
    prune: Annotated[
        bool, typer.Option("--prune", help="Remove the results of scenes that have left the input.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Run a job file over one scene or thousands: only what is new, failed or changed."""
    if dry_run:
        plan = ws.run(job, dry_run=True, upgrade=upgrade, **dict(compute))
        (print_json if as_json else print_plan)(plan)
        _end_job(0, 0, len(plan["failed"]), retryable=False)
    else:
        record = ws.run(job, dry_run=False, upgrade=upgrade, prune=prune, **dict(compute))
        (print_json if as_json else print_job)(record)
        _end_job(
            len(record["done"]), len(record["unchanged"]), len(record["failed"]), retryable=bool(record["retryable"])
        )


def _end_job(done: int, unchanged: int, failed: int, *, retryable: bool) -> None:
    counts = f"{done} done, {unchanged} unchanged, {failed} failed"
    ending = {"exit_status": int(bool(failed)), "retryable": retryable}
    logging.getLogger(__name__).debug("The job has ended: %s.", counts, extra=ending)
    if failed:
        raise typer.Exit(1)


def view(
    source: Annotated[str, typer.Argument(metavar="RUN|JOB|SCENE", help="A run's or a job's folder, or a scene.")],
    options: SceneOptions,
    scene: Annotated[str | None, typer.Option(metavar="FILE", help="A run's imagery, if it has moved.")] = None,
    edits: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="Where edits are saved (default: NAME-edits, beside it).")
    ] = None,
    points: Annotated[str | None, typer.Option(metavar="FILE", help="Points from `sample`, to answer.")] = None,
    vectors: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="Your own vectors, to draw on top. May be repeated.")
    ] = None,
    proxy: Annotated[
        str | None, typer.Option(metavar="URL", help="The address under which a proxy offers this machine's {port}.")
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port on loopback (default: a free one).")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page in the browser.")] = True,
) -> None:
    """Look at a result in the browser, correct it, and outline by clicking."""
    import webbrowser

    from wholescene.viewer.viewing import Viewer

    viewer = Viewer(source, scene, options, edits, port, points, vectors or (), proxy, by_command=True)
    with viewer, suppress(KeyboardInterrupt):
        proxied = f"\nThrough the proxy: {viewer.proxied_url}" if viewer.proxied_url else ""
        say(f"{viewer.url}{proxied}\nEdits are saved in {viewer.edits}. Ctrl-C stops the viewer.")
        if browser:
            webbrowser.open(viewer.url)
        while True:
            time.sleep(3600)


def compile_kernels() -> None:
    """Compile the kernels now, as for an image or a cluster's shared disk, instead of on their first use."""
    from wholescene.runs import compiling

    compiling.compile_kernels()
    say("The kernels are compiled.")


def method_command(method: Method) -> Callable[..., None]:
    """Build a method's command from its settings class."""

    def command(
        scene: SceneArgument,
        output: Output,
        settings: Settings,
        written: OutputOptions,
        zones: DistrictOptions,
        options: SceneOptions,
        compute: ComputeOptions,
        overwrite: Overwrite = False,
        upgrade: Upgrade = False,
        as_json: AsJson = False,
    ) -> None:
        from wholescene.runs.clusters import compute_on
        from wholescene.runs.single.run import Run

        with logged_as(scene=redact(scene), step=method.name):
            record = Run(
                method.name, settings, scene, output, options, DistrictOptions(**dict(zones)), written
            ).execute(overwrite=overwrite, redo=overwrite, upgrade=upgrade, cluster=lambda: compute_on(compute))
        if as_json:
            print_json(record)
        else:
            print_run(record, output)

    def between_dates(
        before: Annotated[
            str, typer.Argument(metavar="BEFORE", help="A scene, a class map, or a run or job of either.")
        ],
        after: Annotated[str, typer.Argument(metavar="AFTER", help="The same for the later date.")],
        output: Output,
        settings: Settings,
        written: OutputOptions,
        zones: DistrictOptions,
        options: SceneOptions,
        compute: ComputeOptions,
        overwrite: Overwrite = False,
        upgrade: Upgrade = False,
        as_json: AsJson = False,
    ) -> None:
        command(after, output, settings, written, zones, options, compute, overwrite, upgrade, as_json)

    chosen = between_dates if "before" in method.settings.model_fields else command
    chosen.__doc__ = method.settings.__doc__
    return with_options(chosen, settings=method.settings, zones=DistrictOptions if method.makes_masks else StrictModel)
