"""What all benchmarks share: the data, the choice of sections and the tables."""

import importlib
import logging
import os
import sys
from pathlib import Path

DATA = Path(os.environ.get("WHOLESCENE_DATA", Path(__file__).parents[2] / "shared" / "data"))
FLAIR = DATA / "flair"
FLAIR_BANDS = {"RGB": "red,green,blue,-,-", "RGB + NIR": "red,green,blue,nir,-"}
AISD = {name: (DATA / f"aisd/{name}.tif", DATA / f"aisd/{name}_reference.tif") for name in ("austin1", "tyrol-e2")}
HELD_OUT = ("herault-mall", "france-03", "france-09", "france-11", "france-14")
"""The open scenes that the network is not trained on."""
FLAIR_TRAINED_COLUMNS = 1792
"""The network that outlines buildings is not trained on flair east of this."""


def run_sections(package, sections):
    """Run the sections named on the command line, or all of them."""
    if not DATA.is_dir():
        sys.exit(f"The labelled imagery is not in {DATA}. Set WHOLESCENE_DATA.")
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {unknown.pop()}. Choose from: {', '.join(sections)}.")
    logging.getLogger("wholescene").setLevel(logging.ERROR)
    for name in sys.argv[1:] or sections:
        importlib.import_module(f"{package}.{name}").main()


def table(title, header, rows):
    """Print a Markdown table, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(f'{cell:.3f}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
