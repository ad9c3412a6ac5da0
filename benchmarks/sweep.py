"""Time `PredVAR(10, 3).fit` over scikit-learn's PCA(10), on planted data of many shapes.

python -m benchmarks.sweep [--channels P ...] [--depths ROWS_A_CHANNEL ...] [--seed N]
"""

import argparse
from functools import partial
from statistics import geometric_mean

from predvar import PredVAR, datasets

from .measure import best_times, machine, print_header, print_row
from .real import pca_seconds

_SECONDS = 0.3  # of repeats for each time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--channels", nargs="+", type=int, default=[30, 60, 100, 200, 400, 1000])
    parser.add_argument("--depths", nargs="+", type=int, default=[5, 10, 20, 50, 100])
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    ratios = []
    print(machine())
    print_header("channels \\ rows a channel", *options.depths)
    for channels in options.channels:
        longest = datasets.planted(channels * max(options.depths), channels, 10, 3, options.seed)[0]
        row = []
        for Y in (longest[: channels * depth] for depth in options.depths):
            (seconds,) = best_times(partial(PredVAR(10, 3).fit, Y), rounds=1, seconds=_SECONDS)
            row.append(seconds / pca_seconds(Y, _SECONDS))
        print_row(f"{channels:,}", *(f"{ratio:.2f}" for ratio in row))
        ratios += row
    print(f"\nThe geometric mean is {geometric_mean(ratios):.2f}, and the most {max(ratios):.2f}.")


if __name__ == "__main__":
    main()
