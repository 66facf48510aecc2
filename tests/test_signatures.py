"""The public functions say what they take, and their examples run."""

import doctest
import inspect
import types
from operator import attrgetter
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import pytest

import wholescene as ws
from wholescene.methods.cover.settings import TrainSettings
from wholescene.methods.registry import METHODS
from wholescene.runs.options import SceneOptions
from wholescene.units import Unit

SETTINGS = {name.replace("-", "_"): method.settings for name, method in METHODS.items() if not method.function} | {
    "train": TrainSettings,
    "open_scene": SceneOptions,
    "info": SceneOptions,
}
DOCUMENTED = [name for name in ws.__all__ if not name.endswith(("Error", "__", "ops"))]
DOCUMENTED += [f"ops.{name}" for name in ws.ops.__all__]


def alternatives(hint):
    """Return the types of a union, each with its units."""
    if get_origin(hint) in (Union, types.UnionType):
        return set().union(*map(alternatives, get_args(hint)))
    if get_origin(hint) is Annotated:
        inner, *marks = get_args(hint)
        return {(kind, (*units, *(m for m in marks if isinstance(m, Unit)))) for kind, units in alternatives(inner)}
    return {(hint, ())}


@pytest.mark.parametrize(("name", "settings"), SETTINGS.items())
def test_keywords_agree_with_the_settings(name, settings):
    function = getattr(ws, name)
    parameters, hints = inspect.signature(function).parameters, get_type_hints(function, include_extras=True)
    assert set(parameters) - (
        {"scene", "cube", "source", "samples", "after", "layers"} - set(settings.model_fields)
    ) == set(settings.model_fields)
    for key, field in settings.model_fields.items():
        assert parameters[key].default == (inspect.Parameter.empty if field.is_required() else field.default), key
        if key not in settings.file_fields():
            assert alternatives(get_type_hints(settings, include_extras=True)[key]) <= alternatives(hints[key]), key


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if name.islower()])
def test_every_parameter_has_a_real_type_and_the_result_is_described(name):
    function = attrgetter(name)(ws)
    hints = get_type_hints(function)
    assert all(hints[key] is not Any for key in inspect.signature(function).parameters if key != "options")
    assert "Returns\n" in function.__doc__


def test_help_describes_each_setting_with_its_unit():
    assert "max_shift : Metres, default 4.0\n    How far a footprint" in ws.outline.__doc__
    assert "τ in μ + τσ. Only with `paper`." in ws.cover.__doc__


@pytest.mark.parametrize(("keyword", "advice"), [("vector", "Did you mean 'vectors'"), ("bands", "open_scene")])
def test_an_unknown_keyword_gets_advice(keyword, advice):
    with pytest.raises(ws.InputError, match=advice):
        ws.cover("city.tif", **{keyword: True})


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(attrgetter(name)(ws)), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
