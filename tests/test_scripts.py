"""Benchmarks and training need libraries that the tests lack, so their imports of our own code are checked apart."""

import ast
import importlib

import pytest

from helpers import ROOT

FOLDERS = ("benchmarks", "training", "labelled", "tasks", "docs", "pipeline")


@pytest.mark.parametrize("folder", FOLDERS)
def test_every_name_that_is_imported_from_the_package_exists(folder):
    nodes = [node for file in (ROOT / folder).rglob("*.py") for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("wholescene"):
            module = importlib.import_module(node.module)
            for name in (each.name for each in node.names):
                assert hasattr(module, name) or importlib.import_module(f"{node.module}.{name}")
