"""A fit as a page of text."""

from collections.abc import Sequence

import numpy as np

from predvar._model.model import Model
from predvar._model.reports import HeldOutCheck
from predvar._uses.dynamics import roots
from predvar._uses.eigenmodes import DefectiveRootsError, eigenmodes, standard_patterns
from predvar._uses.inference import infer
from predvar._uses.mode_table import mode_table, named_leaders

_MOST_ROOTS = 1000  # the eigenvalues of a larger companion matrix take seconds
_MOST_MODE_ROOTS = 500  # its eigenvectors and their inverse take several times as long
_FEW_VARIABLES = 5  # can be interpreted as they are


class Summary(str):
    """Text that a prompt or a notebook shows as it is, without quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def summarise(
    model: Model,
    method: str,
    names: Sequence | None,
    top: int,
    *,
    time_step: float | None = None,
) -> Summary:
    sections = [_overview(model, method)]
    if model.n_components:
        sections.append(_latent_variables(model, names, top))
        sections.append(_modes(model, names, time_step, top))
        sections.append(_coefficients(model, top))
    else:
        sections.append(["No dynamics were found: the forecast is the mean."])
    if _keeps_most_directions(model):
        sections.append(
            [
                "The automatic size keeps most directions, as it does when each channel's own",
                'noise persists. For the few factors that channels share, use criterion="factors".',
            ]
        )
    return Summary("\n\n".join("\n".join(lines) for lines in sections))


def _keeps_most_directions(model: Model) -> bool:
    is_automatic = model.selection is not None and model.selection.criterion != "factors"
    is_large = (
        model.n_components > _FEW_VARIABLES and 2 * model.n_components > model.covariance.rank
    )
    return is_automatic and is_large


def _describe_check(check: HeldOutCheck) -> str:
    verdict = "passed" if check.passed else "FAILED, so no variable was kept"
    size = f"n_components = {check.n_components}, order = {check.order}"
    return f"{verdict}: {size} saved {check.gain:.2%} +- {check.std_error:.2%} of the variance"


def _overview(model: Model, method: str) -> list[str]:
    chosen = "" if model.selection is None else f" (chosen by {model.selection.criterion})"
    outcome = "converged" if model.converged else "NOT CONVERGED"
    target = model.shrink_to if isinstance(model.shrink_to, str) else "given variance"
    towards = f" (times each channel's {target})" if model.shrinkage else ""
    rows = [
        ["Channels", f"{model.n_channels} (rank {model.covariance.rank})"],
        ["Windows", f"{model.n_windows}"],
        ["Size", f"n_components = {model.n_components}, order = {model.order}{chosen}"],
    ]
    if model.lag > 1:
        rows.append(["Lag", f"{model.lag} rows in each step of the VAR"])
    rows += [
        [
            "Solver",
            f"{outcome} after {model.n_iter} {'iteration' if model.n_iter == 1 else 'iterations'}",
        ],
        ["Shrinkage", f"{model.shrinkage:.3g}{towards}"],
        ["Objective", f"{model.objective:.4f} (log det of the innovation covariance)"],
    ]
    if 0 < len(model.lag_cov) <= _MOST_ROOTS:
        modes = roots(model.coefs, model.lag)
        period = f", period {modes.period[0]:.1f} rows" if np.isfinite(modes.period[0]) else ""
        verdict = "stable" if modes.stable else "UNSTABLE"
        rows.append(["Largest root", f"{modes.modulus[0]:.4f}{period} ({verdict})"])
    if model.selection is not None and model.selection.check is not None:
        rows.append(["Held-out check", _describe_check(model.selection.check)])
    if model.held_out is not None:
        rows.append(["Held-out score", f"{model.held_out.score:.4f}"])
    return [method, *aligned_lines(rows)]


def _latent_variables(model: Model, names: Sequence | None, top: int) -> list[str]:
    held_out = model.held_out
    rows = [["", "predictability", "leading channels"]]
    if held_out is not None:
        rows[0].insert(2, "held out")
    for i, loadings in enumerate(model.standard_loadings.T):
        leading = named_leaders(np.abs(loadings), names, top)
        row = [f"v{i + 1}", f"{model.predictability[i]:.6f}"]
        if held_out is not None:
            row.append(f"{held_out.predictability[i]:.6f}")
        rows.append([*row, ", ".join(f"{name} {loadings[j]:+.2f}" for j, name in leading.items())])
    title = "Latent variables (one-step R^2, and correlations with the channels)"
    return [title, *aligned_lines(rows)]


def _modes(model: Model, names: Sequence | None, time_step: float | None, top: int) -> list[str]:
    if len(model.lag_cov) > _MOST_MODE_ROOTS:
        return ["The modes of a model of this size take a while: call modes()."]
    try:
        found = eigenmodes(model)
    except DefectiveRootsError as error:
        return [str(error)]
    patterns, _ = standard_patterns(model, found.shapes[:, :top])
    table = mode_table(found, np.abs(patterns), names, time_step, top)
    count = len(found.roots)
    title = f"Modes (the {top} of {count} with the largest share)" if top < count else "Modes"
    return [title, *aligned_lines(table.cells), *table.notes]


def _coefficients(model: Model, top: int) -> list[str]:
    errors = infer(model, 0.95).coefs.std_error
    rows = [["", "term", "coefficient", "std error", "z"]]
    some_hidden = False
    for i in range(model.n_components):
        lags, sources = np.nonzero(errors[:, i])
        values = model.coefs[lags, i, sources]
        spreads = errors[lags, i, sources]
        shown = np.sort(np.argsort(-np.abs(values / spreads), kind="stable")[:top])
        some_hidden |= len(shown) < len(values)
        for k in shown:
            equation = f"v{i + 1}[k]" if k == shown[0] else ""
            term = f"v{sources[k] + 1}[k-{(lags[k] + 1) * model.lag}]"
            numbers = f"{values[k]:+.4f}", f"{spreads[k]:.2g}", f"{values[k] / spreads[k]:+.1f}"
            rows.append([equation, term, *numbers])
    which = f"the {top} of largest |z| in each equation; " if some_hidden else ""
    return [f"Coefficients ({which}errors take the latent series as given)", *aligned_lines(rows)]


def aligned_lines(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
