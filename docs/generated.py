"""The reference pages, as lines of Markdown made from the code."""

import inspect
import json
import re
from collections import defaultdict
from enum import EnumType
from typing import Literal, get_args, get_origin

import typer

import wholescene as ws
from wholescene.cli.app import app
from wholescene.runs.clusters import ClusterFile
from wholescene.runs.jobs.job_file import JobFile


def table(header, rows):
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return ["", *lines, ""]


def shown(default):
    return "" if default in (None, ()) else f"`{getattr(default, 'value', default)}`"


def choices_of(hint):
    if isinstance(hint, EnumType):
        return list(hint)
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    return [choice for inner in get_args(hint) for choice in choices_of(inner)]


def option_row(option, hint):
    text = re.sub(r"(?<!`)--[a-z-]+", r"`\g<0>`", option.help)
    if option.param_type_name == "argument":
        return f"`{option.name.upper()}`", "required", text
    if choices := ", ".join(f"`{each}`" for each in choices_of(hint)):
        text += f" One of {choices}."
    flags = ", ".join(f"`{flag}`" for flag in [*option.opts, *option.secondary_opts])
    default = ("on" if option.default else "") if option.is_flag else shown(option.default)
    return flags, "required" if option.required else default, text


def commands():
    """Options that several commands share are listed once."""
    shared = {name: {} for name in ("Scene", "Districts", "Outputs", "Computing")}
    for name, command in typer.main.get_command(app).commands.items():
        panels = defaultdict(list)
        for option in command.params:
            if not option.hidden:
                panel = "Computing" if option.name == "log_format" else option.rich_help_panel
                panels[panel if panel not in (None, "Method") else ""].append(
                    option_row(option, command.callback.__annotations__.get(option.name))
                )
        yield from (f"## `{name}`", "", command.help)
        for panel, rows in panels.items():
            if panel in shared:
                shared[panel] |= dict.fromkeys(rows)
            else:
                yield from table(
                    [f"`{panel[5:]}` only" if panel.startswith("With ") else panel or "Option", "Default", "Meaning"],
                    rows,
                )
        yield (
            "It also takes the options for "
            + ", ".join(f"[{each.lower()}](#{each.lower()}-options)" for each in shared if each in panels)
            + ".\n"
        )
    for panel, rows in shared.items():
        yield from (f"## {panel} options", *table(["Option", "Default", "Meaning"], rows))


def keys():
    for title, model in (("Job files", JobFile), ("Cluster files", ClusterFile)):
        fields = sorted(model.model_fields.items(), key=lambda each: not each[1].is_required())
        rows = [
            (
                f"`{name}`",
                "required"
                if field.is_required()
                else ""
                if field.default is None
                else f"`{json.dumps(field.default)}`",
                field.description,
            )
            for name, field in fields
        ]
        yield from (f"## {title}", *table(["Key", "Default", "Meaning"], rows))


def python_names():
    for title, module in (("`wholescene`", ws), ("`wholescene.ops`", ws.ops)):
        yield f"\n## {title}\n"
        for name in sorted(module.__all__, key=str.lower):
            if inspect.isfunction(member := getattr(module, name)):
                yield from ("```{eval-rst}", f".. autofunction:: {module.__name__}.{name}", "```")
            elif inspect.isclass(member):
                # Models are loaded, not constructed.
                signature = "()" if hasattr(member, "load") else ""
                yield from ("```{eval-rst}", f".. autoclass:: {module.__name__}.{name}{signature}")
                if own := ", ".join(each for each in _METHODS if hasattr(member, each)):
                    yield from (f"   :members: {own}", "   :undoc-members:")
                yield "```"


_METHODS = ("load", "save", "scene", "truth", "buildings", "strokes", "spectra", "fractions")
REFERENCES = {
    "docs/reference/commands": commands,
    "docs/reference/job-files": keys,
    "docs/reference/python": python_names,
}
