"""Time and score fits of the real sets, beside scikit-learn's PCA and deeptime's TICA.

python -m benchmarks.real_fits [SET ...] [--public] [--no-tica] [--no-automatic]
                               [--half rows|channels]

Every tool is timed on the training rows, the first three quarters, and scored on the rest. PCA and
TICA keep ten components, which then get a VAR(3); that is not in their time. TICA's geometric
means leave out the sets that are too wide for it.
"""

import argparse
import sys
import warnings
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from predvar import DataWarning, PredVAR

from . import real
from .measure import best_times, duration, machine, print_header, print_row
from .workloads import LIFELIKE, PUBLIC, REAL, scored_set

GIVEN = "`PredVAR(10, 3)`"
AUTOMATIC = "`PredVAR()`"
_MOST_TICA_CHANNELS = 2000  # it decomposes channels x channels matrices: minutes on the wider sets


class Outcome(NamedTuple):
    seconds: float
    error: float
    information: float
    note: str = ""


def outcomes(data: np.ndarray, n: int, tools: list[str]) -> dict[str, Outcome]:
    train = data[:n]

    def with_var(seconds: float, weights: np.ndarray) -> Outcome:
        error = real.one_step_error(real.latent_var_predictions(weights, data, n), data, n)
        return Outcome(seconds, error, real.information(weights, data, n))

    def timed(estimator: object) -> float:
        return best_times(partial(estimator.fit, train), rounds=1, seconds=1)[0]

    found = {"PCA": with_var(real.pca_seconds(train), real.principal_axes(train, 10))}
    if "TICA" in tools and data.shape[1] <= _MOST_TICA_CHANNELS:
        from deeptime.decomposition import TICA

        tica = TICA(lagtime=1, dim=10)
        found["TICA"] = with_var(timed(tica), tica.fetch_model().instantaneous_coefficients[:, :10])
    for tool, model in (GIVEN, PredVAR(10, 3)), (AUTOMATIC, PredVAR()):
        if tool in tools:
            seconds = timed(model)
            error = real.one_step_error(model.predict(data), data, n)
            note = f", chose ({model.n_components_}, {model.order_})" if tool == AUTOMATIC else ""
            note += "" if model.converged_ else ", not converged"
            # Information grows with the number of series, so only that of ten is comparable.
            information = real.information(model.weights_, data, n) if tool == GIVEN else np.nan
            found[tool] = Outcome(seconds, error, information, note)
    return found


def format_time(found: dict[str, Outcome], tool: str) -> str:
    if tool not in found:
        return "-"
    own = found[tool]
    pca = found["PCA"].seconds
    over_pca = "" if tool == "PCA" else f" ({own.seconds / pca:.2f})"
    return duration(own.seconds) + over_pca + own.note


def mean_over_pca(results: dict[str, dict[str, Outcome]], tool: str, field: str) -> str:
    """Return the geometric mean over the sets that the tool could fit, if it has one."""
    ratios = [
        getattr(found[tool], field) / getattr(found["PCA"], field)
        for found in results.values()
        if tool in found
    ]
    return f"{geometric_mean(ratios):.2f}" if ratios and min(ratios) > 0 else "-"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sets", nargs="*", default=REAL, help=", ".join((*REAL, *LIFELIKE)))
    parser.add_argument("--public", action="store_true", help="the sets that can be downloaded")
    parser.add_argument("--no-tica", action="store_true")
    parser.add_argument("--no-automatic", action="store_true")
    parser.add_argument("--half", choices=["rows", "channels"], help="the first, or every other")
    options = parser.parse_args()
    wanted = PUBLIC if options.public else options.sets
    names = [name for name in wanted if name in (*LIFELIKE, *PUBLIC) or real.present(name)]
    absent = [name for name in wanted if name not in names]
    if absent:
        print(f"Skipped {', '.join(absent)}: not in {real.FOLDER}.", file=sys.stderr)
    if not names:
        parser.error(f"pass --public, set PREDVAR_DATA, or choose among {', '.join(LIFELIKE)}")
    skipped = {"TICA": options.no_tica, AUTOMATIC: options.no_automatic}
    tools = [tool for tool in ("PCA", "TICA", GIVEN, AUTOMATIC) if not skipped.get(tool)]
    warnings.simplefilter("ignore", DataWarning)  # real series do have trends

    print(machine())
    print_header("time (over PCA's)", "training rows x channels", *tools)
    results = {}
    for name in names:
        data, n = scored_set(name, options.half)
        results[name] = found = outcomes(data, n, tools)
        print_row(name, f"{n:,} x {data.shape[1]:,}", *(format_time(found, tool) for tool in tools))
    means = (f"({mean_over_pca(results, tool, 'seconds')})" for tool in tools[1:])
    print_row("geometric mean", "", "", *means)

    columns = [(tool, "error", 4) for tool in tools]
    columns += [(tool, "information", 2) for tool in tools if tool != AUTOMATIC]
    print_header("held out", *(f"{field}: {tool}" for tool, field, _ in columns))
    for name, found in results.items():
        cells = (
            f"{getattr(found[tool], field):.{digits}f}" if tool in found else "-"
            for tool, field, digits in columns
        )
        print_row(name, *cells)
    print_row(
        "geometric mean, over PCA's", *(mean_over_pca(results, *each[:2]) for each in columns)
    )


if __name__ == "__main__":
    main()
