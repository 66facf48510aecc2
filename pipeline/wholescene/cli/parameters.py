"""Turns settings classes into a command's options."""

import inspect
import types
from collections.abc import Callable
from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

import typer
from pydantic.fields import FieldInfo
from typer.core import TyperCommand, TyperGroup

from wholescene.cli.logs import LogFormatOption
from wholescene.methods.settings import ALIASES, StrictModel, is_network_only, is_published_only, is_repeated
from wholescene.runs.options import ComputeOptions, DistrictOptions, OutputOptions, SceneOptions
from wholescene.units import Unit

_PANELS = {OutputOptions: "Outputs", DistrictOptions: "Districts", SceneOptions: "Scene", ComputeOptions: "Computing"}


class _PlainFlags:
    """Typer would list a flag as if it took a <bool>."""

    def get_params(self, context: Any) -> Any:
        parameters = super().get_params(context)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = " "
        return parameters


class Command(_PlainFlags, TyperCommand):
    pass


class Group(_PlainFlags, TyperGroup):
    pass


def with_options(function: Callable[..., None], **overrides: type[StrictModel]) -> Callable[..., None]:
    """Give `function` an option for each field of each parameter that is a settings class.

    A field that is one of the function's own parameters too keeps that form.
    """
    hints = get_type_hints(function, include_extras=True) | overrides
    groups = {name: hint for name, hint in hints.items() if inspect.isclass(hint) and issubclass(hint, StrictModel)}
    own = [parameter for name, parameter in inspect.signature(function).parameters.items() if name not in groups]
    generated = [
        _option(name, field, _PANELS.get(group, "Method"))
        for group in groups.values()
        for name, field in group.model_fields.items()
        if name not in hints
    ]

    def command(**values: Any) -> None:
        del values["log_format"]
        parsed = {
            name: group.parse(
                {key: _plain(values[key] if key in hints else values.pop(key)) for key in group.model_fields}
            )
            for name, group in groups.items()
        }
        function(**values, **parsed)

    generated.append(
        inspect.Parameter("log_format", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=LogFormatOption)
    )
    parameters = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in own + generated]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__doc__ = function.__doc__
    return command


def _option(name: str, field: FieldInfo, panel: str) -> inspect.Parameter:
    kind: Any = field.annotation
    if get_origin(kind) in (Union, types.UnionType):
        kind = get_args(kind)[0]
    kind, *marks = get_args(kind) if get_origin(kind) is Annotated else (kind, *field.metadata)
    flag = "--" + name.replace("_", "-")
    metavar = next((mark.name.upper().replace(" ", "_") for mark in marks if isinstance(mark, Unit)), None)
    if get_origin(kind) is Literal:
        kind = _choices(name, get_args(kind))
    elif kind == list[float]:
        kind, metavar = str, "N,N,..."
    elif kind is datetime:
        kind, metavar = str, "TIME"
    elif kind is Any:
        kind, metavar = list[str] if is_repeated(field) else str, "FILE"
    elif kind is bool and field.default is not False:
        flag += f"/--no-{flag[2:]}"
    flags = [f"--{ALIASES[name].replace('_', '-')}", flag] if name in ALIASES else [flag]
    is_hidden = field.json_schema_extra == {"hidden": True}
    panel = "With --paper" if is_published_only(field) else "Your own network" if is_network_only(field) else panel
    option = typer.Option(*flags, help=field.description, metavar=metavar, rich_help_panel=panel, hidden=is_hidden)
    default = inspect.Parameter.empty if field.is_required() else field.default
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option])


def _choices(name: str, values: tuple[str, ...]) -> Any:
    return StrEnum(name, {value: value for value in values})


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(value) or None
    return value.value if isinstance(value, StrEnum) else value
