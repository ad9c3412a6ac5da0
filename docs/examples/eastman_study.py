"""The paper's Eastman study, and how the two solvers compare on that plant's data."""

import itertools
import warnings
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from _studies import likelihood_per_row, print_table, read_eastman, read_options, save_picture

from predvar import BoxTiao, ConvergenceWarning, DiCCA, LaVAR, OneShot, PredVAR, plot, select_size
from predvar.metrics import d_distance

METHODS = {
    "em": lambda dim, order: PredVAR(dim, order, solver="em", init="box-tiao"),
    "ml": PredVAR,
    "LaVAR": LaVAR,
    "DiCCA": DiCCA,
    "BoxTiao": BoxTiao,
    "OneShot": OneShot,
}


class Outcomes(NamedTuple):
    """How one method does at each of several sizes."""

    converged: np.ndarray
    objective: np.ndarray
    held_out_likelihood: np.ndarray
    held_out_score: np.ndarray


def size_grid(train, dims, orders, folder):
    """Print the paper's criterion for every size, and the size that each criterion chooses."""
    winners = []
    for solver in ("em", "ml"):
        estimator = PredVAR(solver=solver, init="box-tiao")
        criteria = ("rrmfpe", "rrmfpe-first-order", "hq", "bic")
        results = [select_size(train, dims, orders, c, estimator=estimator) for c in criteria]
        winners.append([solver, *((result.n_components, result.order) for result in results)])
        rows = [[dim, *row] for dim, row in zip(dims, results[0].table, strict=True)]
        print_table(f'log RRMFPE with "{solver}"', ["l \\ s", *orders], rows, digits=2)
        if solver == "em":
            save_picture(plot.selection(results[0]).figure, folder / "eastman_rrmfpe.png")
    print_table("The chosen (l, s)", ["", *criteria], winners)


def latent_variables(train, folder):
    """Draw the latent series at the size that the paper chose."""
    latent = METHODS["em"](14, 5).fit(train).transform(train)
    figure, axes = plt.subplots(7, 2, figsize=(11, 8), sharex=True, layout="constrained")
    for i, ax in enumerate(axes.T.flat):
        ax.plot(latent[:, i], linewidth=0.7)
        ax.set_ylabel(f"v{i + 1}")
    figure.supxlabel("row (20 s each)")
    save_picture(figure, folder / "eastman_latent.png")


def distance_table(train, title, labels, sizes):
    names = "em", "LaVAR", "DiCCA", "ml"
    fits = {name: [METHODS[name](*size).fit(train) for size in sizes] for name in names}
    rows = []
    for first, second in itertools.combinations(names, 2):
        row = [f"{first} - {second}"]
        for one, other in zip(fits[first], fits[second], strict=True):
            scale = one.scale_[:, None]
            mark = " " if one.converged_ and other.converged_ else "*"
            row.append(f"{d_distance(one.loadings_ / scale, other.loadings_ / scale):.4f}{mark}")
        rows.append(row)
    print_table(f"D-distance of standardised loadings {title} (*: not converged)", labels, rows)


def likelihood_tables(train, test, dims):
    fits = {name: [make(dim, 5).fit(train) for dim in dims] for name, make in METHODS.items()}
    for title, function in (
        ("log det of the innovation covariance", lambda model: model.objective_),
        ("Held-out log-likelihood per row", lambda model: likelihood_per_row(model, test)),
        ("Held-out one-step R^2", lambda model: model.score(test)),
    ):
        rows = [[name, *map(function, models)] for name, models in fits.items()]
        print_table(f"{title} at s = 5", ["l", *dims], rows, digits=3)


def solver_outcomes(name, train, test, sizes):
    models = [METHODS[name](*size).fit(train) for size in sizes]
    return Outcomes(
        converged=np.array([model.converged_ for model in models]),
        objective=np.array([model.objective_ for model in models]),
        held_out_likelihood=np.array([likelihood_per_row(model, test) for model in models]),
        held_out_score=np.array([model.score(test) for model in models]),
    )


def comparisons(own, other, start):
    """Return, for each statement about one solver, whether it holds at each size."""
    return {
        "converged": own.converged,
        "less likely than the paper's start": own.objective > start.objective + 1e-6,
        "likelier than the other on the training rows": own.objective < other.objective,
        "likelier than the other on held-out rows": (
            own.held_out_likelihood > other.held_out_likelihood
        ),
        "higher held-out R^2 than the other": own.held_out_score > other.held_out_score,
        "likelier than the paper's start on held-out rows": (
            own.held_out_likelihood > start.held_out_likelihood
        ),
        "higher held-out R^2 than the paper's start": own.held_out_score > start.held_out_score,
    }


def compare_solvers(train, test, dims, orders):
    sizes = list(itertools.product(dims, orders))
    start = solver_outcomes("BoxTiao", train, test, sizes)
    em = solver_outcomes("em", train, test, sizes)
    ml = solver_outcomes("ml", train, test, sizes)
    of_em = comparisons(em, ml, start)
    of_ml = comparisons(ml, em, start)
    rows = [[title, of_em[title].sum(), of_ml[title].sum()] for title in of_em]
    print_table(f"Of {len(sizes)} sizes", ["", "em", "ml"], rows)


if __name__ == "__main__":
    options = read_options(__doc__)
    warnings.simplefilter("ignore", ConvergenceWarning)  # the tables mark these fits
    Y = read_eastman()
    train = Y[:1000]
    test = Y[1000:2000]
    dims = [6, 15, 18] if options.quick else range(1, 19)
    orders = [1, 5] if options.quick else range(1, 13)
    size_grid(train, dims, orders, options.out)
    latent_variables(train, options.out)
    distance_table(train, "at l = 14", ["s", *orders], [(14, order) for order in orders])
    tabled = [dim for dim in dims if 6 <= dim < 18]
    distance_table(train, "at s = 5", ["l", *tabled], [(dim, 5) for dim in tabled])
    likelihood_tables(train, test, [15] if options.quick else [3, 6, 10, 14, 17])
    compare_solvers(train, test, dims[:-1], orders)
