"""The manual's site. Its source folder is the repository, so that the pages' links work in both."""

import shutil
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent))
from generated import REFERENCES

import wholescene

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((each.stem for each in ROOT.glob("notebooks/*.ipynb")), key=lambda name: int(name.split("-")[0]))


def pages(names):
    return [f"docs/{name}" for name in names.split()]


CONTENTS = {
    "Start": pages("concepts inputs outputs view upgrading"),
    "Guides": pages("guides/green-cover guides/own-legend guides/heights guides/material"),
    "Methods": pages("cover classify shadows building-shadows outline segment change pansharpen targets unmix"),
    "Figures": pages("districts estimates evaluate"),
    "At scale": pages("jobs clusters python ops"),
    "Notebooks": [f"notebooks/{name}" for name in NOTEBOOKS],
    "Reference": pages("reference/commands reference/python reference/job-files"),
    "Background": [*pages("accuracy performance network architecture"), "CONTRIBUTING", "training/README"],
}

project, release, copyright = "wholescene", wholescene.__version__, "The wholescene developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "docs",
    "docs/**",
    "notebooks",
    "notebooks/*.ipynb",
    "training",
    "training/*.md",
]
exclude_patterns = [".*", "build", "demo"]
html_theme, html_title = "furo", f"wholescene {release}"
default_role = "literal"
myst_heading_anchors, smartquotes = 3, False
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_param = napoleon_use_rtype = False
nb_execution_mode, nb_execution_timeout, nb_execution_in_temp = "cache", 600, True
nb_execution_raise_on_error, nb_output_stderr = True, "remove"


def complete(app, page, source):
    if page == root_doc:
        for caption, names in CONTENTS.items():
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *names, "```\n"])
    elif page in REFERENCES:
        source[0] = "\n".join([source[0].replace("The built site has them all below.", ""), *REFERENCES[page]()])


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", complete)
    app.connect("build-finished", add_index)
