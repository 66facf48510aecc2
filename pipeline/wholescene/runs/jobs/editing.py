"""Sets an option of a job file's steps, and leaves the rest of its text as it is."""

import json
import os
from collections.abc import Mapping
from typing import Any

import yaml

from wholescene.errors import InputError
from wholescene.io.documents import parse_document
from wholescene.io.text import encoding_of, read_content
from wholescene.runs.jobs.job_file import Job
from wholescene.stores import storage


def set_options(location: str, options: Mapping[str, Mapping[str, Any]]) -> None:
    """Give the steps of these names these files. Those in or beside the job file's folder get relative paths."""
    content, base = read_content(location), os.path.dirname(location)
    text = content.decode(encoding := encoding_of(content, location))
    names = [step.name for step in Job.load(location).steps]
    if missing := set(options) - set(names):
        raise InputError(f"{location} no longer has the step '{missing.pop()}'. Run the job, and view it again.")
    for name, own in options.items():
        for key, value in own.items():
            steps = _child(yaml.compose(text, yaml.SafeLoader), "steps")
            text = _with_option(
                text, steps.value[names.index(name)], key, json.dumps(_relative(value, base), ensure_ascii=False)
            )
    Job.parse(parse_document(text, location), f"{location} cannot be changed from here: ", base)
    storage.write_bytes(location, text.encode(encoding))


def _relative(value: Any, base: str) -> Any:
    if isinstance(value, dict):
        return {key: _relative(each, base) for key, each in value.items()}
    is_near = value is not None and os.path.abspath(value).startswith(os.path.dirname(base).rstrip(os.sep) + os.sep)
    return os.path.relpath(value, base).replace(os.sep, "/") if is_near and not storage.is_remote(value) else value


def _child(mapping: Any, key: str) -> Any:
    return next((value for name, value in mapping.value if name.value == key), None)


def _with_option(text: str, step: Any, key: str, value: str) -> str:
    def spliced(start: int, stop: int, new: str) -> str:
        return text[:start] + new + text[stop:]

    quote = '"' if text.lstrip().startswith("{") else ""  # JSON stays JSON
    pair, start = f"{quote}{key}{quote}: {value}", step.start_mark.index
    if isinstance(step, yaml.ScalarNode):
        whole, is_listed = f"{text[start : step.end_mark.index]}: {{{pair}}}", text[:start].rstrip().endswith("-")
        return spliced(start, step.end_mark.index, whole if is_listed else f"{{{whole}}}")
    start, stop = (settings := step.value[0][1]).start_mark.index, settings.end_mark.index
    if not isinstance(settings, yaml.MappingNode):
        return spliced(start, stop, f"{' ' if start == stop else ''}{{{pair}}}")
    if (old := _child(settings, key)) is not None:
        last = old.value[-1][1] if isinstance(old, yaml.MappingNode) and not old.flow_style else old
        return spliced(old.start_mark.index, last.end_mark.index, (" " if old.value == "" else "") + value)
    if settings.flow_style:
        return spliced(start + 1, start + 1, pair + (", " if settings.value else ""))
    newline = "\r\n" if "\r\n" in text else "\n"
    return spliced(start, start, pair + newline + " " * settings.start_mark.column)
