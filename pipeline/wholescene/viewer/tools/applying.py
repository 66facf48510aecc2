"""Applies a model or samples to all that is shown: as a job's steps, a command, or Python."""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wholescene.errors import InputError
from wholescene.io.imagery.mapped import moved_files
from wholescene.io.outputs.dataset import nested_attribute
from wholescene.methods.registry import METHODS
from wholescene.methods.settings import ALIASES
from wholescene.redaction import redact
from wholescene.runs.jobs.editing import set_options
from wholescene.runs.jobs.job_file import OTHER_DATES, Job
from wholescene.stores import storage
from wholescene.viewer.tools.context import ToolContext

VERSIONS = "versions"
"""The folder of the files that commands and jobs name. None of them ever changes."""
_WITH_COVER_MODEL = ("cover", "shadows", "building-shadows", "outline", "change")


@dataclass(frozen=True)
class Application:
    """Runs `method` with a `file` as its setting `key`. A run of its own gets a folder that ends in `ending`."""

    context: ToolContext
    method: str
    key: str
    file: Path
    ending: str
    options: Mapping[str, Any]
    """In place of the run's. None leaves one out."""

    def described(self) -> dict[str, Any]:
        context = self.context
        if context.job_edits:
            steps = (_step_line(name, *step) for name, step in self._steps().items())
            scope = "It is for all of the job's dates." if self.key == "samples" else f"It is for {context.date} alone."
            can_apply = bool(context.opened.job_file) and bool(self._own_steps())
            return {
                "command": "\n".join(steps),
                "can_apply": can_apply,
                "scope": scope if context.date is not None else "",
            }
        if arguments := self._arguments():
            return {"command": shlex.join(["wholescene", *map(redact, arguments)]), "can_apply": True, "scope": ""}
        keywords = "".join(f", {name}={value!r}" for name, value in self._settings().items() if name != "before")
        scene = "before, after" if self.method == "change" else "scene"
        return {"command": f"ws.{self.method}({scene}{keywords})", "can_apply": False, "scope": ""}

    def apply(self) -> str:
        """Return what was done."""
        if not self.described()["can_apply"]:
            raise InputError("This cannot be applied from here. Copy it instead.")
        if file := self.context.opened.job_file:
            steps, keys = self._steps(), [self.key, *(key for key, value in self.options.items() if value is None)]
            stated = self._own_steps()
            changed = {
                name: {key: settings.get(key) for key in keys if key == self.key or stated[name][1].get(key)}
                for name, (_, settings) in steps.items()
            }
            set_options(file, changed)
            return f"{file} now has it. To map again: wholescene run {shlex.quote(file)}"
        arguments = self._arguments()
        done = subprocess.run(
            [sys.executable, "-m", "wholescene", *arguments, "--overwrite"], capture_output=True, text=True
        )
        if done.returncode:
            raise InputError(done.stderr.strip().rpartition("\n")[2])
        return f"The whole scene is mapped. To see it: wholescene view {shlex.quote(arguments[-1])}"

    def _own_steps(self) -> dict[str, tuple[str, dict[str, Any]]]:
        """Return the job's steps that take this file. Those that have another model than the first keep theirs."""
        opened = self.context.opened
        recorded = (opened.job or {}).get("steps", {})
        steps = {name: (step["method"], dict(step["settings"])) for name, step in recorded.items()}
        if opened.job_file:  # an earlier Apply may have changed it since the job ran
            steps = {step.name: (step.method, step.record()) for step in Job.load(opened.job_file).steps}
        if self.key == "samples":
            return dict([each for each in steps.items() if each[1][0] == self.method][:1])
        usable = [
            (name, (method, settings))
            for name, (method, settings) in sorted(steps.items(), key=lambda each: each[1][0] != self.method)
            if method in _WITH_COVER_MODEL and not settings.get("published") and not settings.get("seeds")
        ]
        alike = {name for name, step in usable if step[1].get("model") in (None, usable[0][1][1].get("model"))}
        return {name: step for name, step in steps.items() if name in alike}

    def _steps(self) -> dict[str, tuple[str, dict[str, Any]]]:
        def value(old: Any) -> Any:
            if self.context.date is None or self.key == "samples":
                return str(self.file)
            others = old if isinstance(old, dict) else {OTHER_DATES: old} if old else {}
            return others | {self.context.date: str(self.file)}

        dropped = {key: None for key, each in self.options.items() if each is None}
        return {
            name: (method, _without_defaults(method, settings | dropped) | {self.key: value(settings.get(self.key))})
            for name, (method, settings) in (self._own_steps() or {self.method: (self.method, {})}).items()
        }

    def _settings(self) -> dict[str, Any]:
        """Return the run's own, if it is of this method, with its files where they are now."""
        layers, settings = self.context.scene_layers, {}
        for step, record in layers.records.items():
            if record.get("method") == self.method and not nested_attribute(record.get("settings")).get("published"):
                settings = _without_defaults(self.method, nested_attribute(record.get("settings")))
                for key in set(METHODS[self.method].settings.file_fields()) & set(settings):
                    settings[key] = next(moved_files(str(settings[key]), layers.folders.get(step, "")), None)
        merged = settings | dict(self.options) | {self.key: str(self.file)}
        return {key: value for key, value in merged.items() if value is not None}

    def _arguments(self) -> list[str]:
        """Return the command's arguments, or none if the scene is not one file."""
        _, source, options = self.context.scene_layers.opened
        settings = self._settings()
        is_plain = all(isinstance(each, str | int | float) for each in options.values())
        lacks_before = self.method == "change" and "before" not in settings
        if not isinstance(source, str | os.PathLike) or not is_plain or lacks_before:
            return []
        scenes = [*filter(None, [settings.pop("before", None)]), storage.absolute(source)]
        edits = self.context.edits
        output = edits.with_name(f"{edits.name.removesuffix('-edits')}-{self.ending}")
        return [self.method, *scenes, *_flags({**options, **settings}), "-o", str(output)]


def _without_defaults(method: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {name: field.default for name, field in METHODS[method].settings.model_fields.items()}
    return {name: value for name, value in settings.items() if value is not None and value != defaults.get(name)}


def _step_line(name: str, method: str, settings: Mapping[str, Any]) -> str:
    given = ({"name": name} if name != method else {}) | dict(settings)
    keys = ", ".join(
        f"{ALIASES.get(key, key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in given.items()
    )
    return f"- {method}: {{{keys}}}"


def _flags(settings: Mapping[str, Any]) -> Iterator[str]:
    for name, value in settings.items():
        flag = ALIASES.get(name, name).replace("_", "-")
        for each in value if isinstance(value, list) else [value]:
            yield from [f"--{flag}" if each else f"--no-{flag}"] if isinstance(each, bool) else [f"--{flag}", str(each)]
