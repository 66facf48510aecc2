"""What all benchmarks share: the choice of sections and the tables."""

import importlib
import logging
import sys

from labelled.catalogue import DATA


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
