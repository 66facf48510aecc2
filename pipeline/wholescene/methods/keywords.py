"""Ties a public function's keywords to its settings class, which says what each means and may be."""

import functools
import inspect
import keyword
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from pydantic.fields import FieldInfo

from wholescene.errors import InputError
from wholescene.methods.settings import ALIASES, Settings, is_published_only

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def takes(settings: type[Settings]) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Describe the settings in a function's docstring, and report an unknown keyword as a job file would."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        parameters = inspect.signature(function).parameters

        @functools.wraps(function)
        def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            named: Any = settings.by_field_names(keywords)
            if unknown := [name for name in named if name not in parameters]:
                raise InputError(settings.unknown_key(unknown[0]))
            return function(*arguments, **named)

        described = "".join(
            _parameter_doc(each, settings.model_fields[name])
            for name, each in parameters.items()
            if each.kind is each.KEYWORD_ONLY
        )
        # Python's -OO leaves no docstrings.
        checked.__doc__ = (inspect.getdoc(function) or "").replace("\n\nReturns\n", f"{described}\n\nReturns\n")
        return checked

    return decorate


def _parameter_doc(parameter: inspect.Parameter, field: FieldInfo) -> str:
    text = f"{field.description}{' Only with --paper.' if is_published_only(field) else ''}"
    text = re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", text)
    alias = ALIASES.get(parameter.name)
    names = f"{alias}, {parameter.name}" if alias and not keyword.iskeyword(alias) else parameter.name
    return f"\n{names} : {parameter.annotation}, default {parameter.default!r}\n    {text}"
