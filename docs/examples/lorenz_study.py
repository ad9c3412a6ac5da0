"""The paper's Lorenz study: six tables over the sizes, and 200 runs of each method."""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
from _studies import likelihood_per_row, print_table, read_options, save_picture

from predvar import ConvergenceWarning, DiCCA, LaVAR, OneShot, PredVAR, datasets
from predvar.metrics import average_correlation, d_distance

N_TRAIN = 7000
MEASURES = {
    "a": "D-distance to the true loadings",
    "b": "correlation: reconstruction, signal",
    "c": "correlation: prediction, signal",
    "d": "correlation: prediction, reconstruction",
    "e": "correlation: reconstruction, data",
    "f": "correlation: prediction, data",
    "g": "held-out log-likelihood per row",
}
METHODS = {
    "em": PredVAR(3, 2, solver="em", init="box-tiao"),
    "ml": PredVAR(3, 2),
    "LaVAR": LaVAR(3, 2),
    "DiCCA": DiCCA(3, 2),
    "OneShot": OneShot(3, 2),
}


def measure(model, study):
    """Return the MEASURES of a fitted model on the held-out rows."""
    Y = study.data[N_TRAIN:]
    signal = study.latent[N_TRAIN:] @ study.loadings.T
    reconstruction = model.decompose(Y).dynamic
    prediction = model.predict(Y)
    return {
        "a": d_distance(model.loadings_, study.loadings),
        "b": average_correlation(reconstruction, signal),
        "c": average_correlation(prediction, signal),
        "d": average_correlation(prediction, reconstruction),
        "e": average_correlation(reconstruction, Y),
        "f": average_correlation(prediction, Y),
        "g": likelihood_per_row(model, Y),
    }


def size_tables(solver, dims, orders):
    """Print a table of each measure, by the number of latent variables and the order."""
    study = datasets.lorenz()
    scores = {}
    unsettled = []
    for dim in dims:
        for order in orders:
            model = PredVAR(dim, order, solver=solver, init="box-tiao").fit(study.data[:N_TRAIN])
            scores[dim, order] = measure(model, study)
            if not model.converged_:
                unsettled.append((dim, order))
    for key, title in MEASURES.items():
        rows = [[dim, *(scores[dim, order][key] for order in orders)] for dim in dims]
        print_table(f'"{solver}" ({key}) {title}', ["l \\ s", *orders], rows)
    print(f'\n"{solver}" did not converge at (l, s) = {unsettled or "none"}')


def unmapped_loadings(n_seeds):
    """Show the D-distance of loadings that are left on the standardised channels."""
    distances = []
    for seed in range(n_seeds):
        Y, P, _ = datasets.lorenz(seed=seed)
        model = METHODS["em"].fit(Y[:N_TRAIN])
        standardised = model.loadings_ / model.scale_[:, None]
        distances.append([d_distance(model.loadings_, P), d_distance(standardised, P)])
    quantiles = np.quantile(distances, [0.1, 0.5, 0.9], axis=0).T
    rows = [["in the data's units", *quantiles[0]], ["left standardised", *quantiles[1]]]
    title = f"D-distance at l = 3, s = 2 over {n_seeds} draws of the true loadings"
    print_table(title, ["loadings", "10%", "median", "90%"], rows)


def compare_methods(n_runs, folder):
    """Print and draw the measures of each method, over runs that differ only in their noise."""
    runs = {name: [] for name in METHODS}
    for run in range(n_runs):
        study = datasets.lorenz(noise_seed=run + 1)
        for name, estimator in METHODS.items():
            start = time.perf_counter()
            estimator.fit(study.data[:N_TRAIN])
            elapsed = 1000 * (time.perf_counter() - start)
            runs[name].append(measure(estimator, study) | {"ms": elapsed})

    def values(key):
        return [[scores[key] for scores in runs[name]] for name in METHODS]

    titles = {key: MEASURES[key] for key in "abcdg"} | {"ms": "training time (ms)"}
    rows = [[title, *np.median(values(key), axis=1)] for key, title in titles.items()]
    print_table(f"Medians of {n_runs} runs at l = 3, s = 2", ["", *METHODS], rows, digits=5)

    figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
    for ax, (key, title) in zip(axes.flat, titles.items(), strict=True):
        ax.boxplot(values(key), flierprops={"markersize": 3})
        ax.set_xticks(range(1, len(METHODS) + 1), METHODS)
        ax.ticklabel_format(axis="y", useOffset=False)
        ax.set_title(title, fontsize=11)
    save_picture(figure, folder / "lorenz_methods.png")


if __name__ == "__main__":
    options = read_options(__doc__)
    warnings.simplefilter("ignore", ConvergenceWarning)  # the tables list these fits
    dims = [2, 3] if options.quick else range(1, 7)
    orders = [2, 12] if options.quick else range(2, 53, 10)
    size_tables("em", dims, orders)
    size_tables("ml", dims, orders)
    unmapped_loadings(2 if options.quick else 50)
    compare_methods(3 if options.quick else 200, options.out)
