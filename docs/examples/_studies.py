"""What the case studies share: the Eastman data, their command line, and printed tables."""

import argparse
from pathlib import Path

from predvar import datasets

# The paper does not name its 18 tags. These are the ones that oscillate most clearly.
TAGS = [
    *(f"{loop}.{signal}" for loop in ("LC1", "LC2", "FC5", "FC8") for signal in ("PV", "OP")),
    *(f"{loop}.{signal}" for loop in ("TC1", "TC2") for signal in ("PV", "OP")),
    *(f"{sensor}.PV" for sensor in ("FC1", "FI3", "TI4", "TI5", "TI7", "TI8")),
]


def read_eastman():
    """Return the 18 tags, a row every 20 s (Eastman Chemical; Thornhill, Cox and Paulonis)."""
    return datasets.fetch("eastman")[TAGS].to_numpy().copy()


def read_options(description, *, pictures=True):
    """Return the options of a study's command line, and make its folder for pictures."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run a small part of the study")
    if pictures:
        parser.add_argument("--out", type=Path, default=Path(), help="the folder for pictures")
    options = parser.parse_args()
    if pictures:
        options.out.mkdir(parents=True, exist_ok=True)
    return options


def print_table(title, header, rows, digits=4):
    """Print aligned columns, the first to the left and the others to the right."""

    def show(cell):
        return f"{cell:.{digits}f}" if isinstance(cell, float) else str(cell)

    lines = [[*map(show, row)] for row in (header, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    print(f"\n{title}")
    for label, *cells in lines:
        print(label.ljust(first), *map(str.rjust, cells, widths), sep="  ")


def save_picture(figure, path):
    figure.savefig(path, dpi=80)
    print(f"\nSaved {path}")


def likelihood_per_row(model, rows):
    """Return the mean log-likelihood of the rows that follow the first `order_`."""
    return model.log_likelihood(rows) / (len(rows) - model.order_)
