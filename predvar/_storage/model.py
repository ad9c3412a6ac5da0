"""The saved fields of a `Model`, and of the objects within it. Start at `MODEL`, at the end."""

import numpy as np

from predvar._model.covariance import Covariance, DenseCovariance, FactorCovariance
from predvar._model.gap_model import GapModel
from predvar._model.model import Model
from predvar._model.reports import HeldOut, HeldOutCheck, SizeSelection
from predvar._storage.checks import (
    DISTINCT,
    NON_NEGATIVE,
    NOT_EMPTY,
    POSITIVE,
    POSITIVE_DEFINITE,
    Check,
    Rule,
    is_positive_definite,
    list_of,
    one_of,
)
from predvar._storage.fields import MOST_ROWS, Array, Count, Defines, Flag, Part, Value
from predvar._storage.schema import Schema, Values, construct


def _form_of(covariance: Covariance) -> str:
    return "dense" if isinstance(covariance, DenseCovariance) else "factors"


def _is_dense(covariance: Values) -> bool:
    return covariance.form == "dense"


def _has_factors(covariance: Values) -> bool:
    return covariance.form == "factors"


def _build_covariance(covariance: Values) -> Covariance:
    if _is_dense(covariance):
        return construct(DenseCovariance, covariance)
    return construct(FactorCovariance, covariance)


_COVARIANCE = Schema(
    fields=[
        Value(
            "form", [str], key="covariance", source=_form_of, checks=[one_of("dense", "factors")]
        ),
        Count("rank"),
        Array("matrix", "matrix", shape=("n_channels", "n_channels"), when=_is_dense),
        Array("factors", "factors", shape=("n_channels", None), when=_has_factors),
        Array(
            "remainder",
            "remainder",
            shape=("n_channels",),
            when=_has_factors,
            checks=[NON_NEGATIVE],
        ),
    ],
    rules=[
        Rule(
            lambda saved: _is_dense(saved) or saved.rank == np.count_nonzero(saved.remainder),
            "the rank of a factor covariance must be the number of channels that vary",
        ),
    ],
    build=_build_covariance,
)

_NO_DYNAMICS_OR_BOTH_SIZES = Rule(
    lambda model: (model.n_components == 0) == (model.order == 0),
    "the order and the number of latent variables must be both zero or both positive",
)


def _has_definite_covariance(gap_model: Values) -> bool:
    covariance = gap_model.covariance
    if covariance.rank != gap_model.n_channels:
        return False
    return isinstance(covariance, FactorCovariance) or is_positive_definite(covariance.matrix)


_GAP_MODEL = Schema(
    fields=[
        Array("mean", "mean", shape=("n_channels",)),
        Array("scale", "scale", shape=("n_channels",), checks=[NON_NEGATIVE]),
        # Its sizes may differ from those of the model around it.
        Array("loadings", "loadings", shape=("n_channels", Defines("n_components"))),
        Array("weights", "weights", shape=("n_channels", "n_components")),
        Array("coefs", "coefs", shape=(Defines("order"), "n_components", "n_components")),
        Array("own_lags", "own_lags", shape=(None, "n_channels"), checks=[NOT_EMPTY]),
        Array("ridge", "ridge", shape=("n_channels",)),
        Part("covariance", _COVARIANCE),
    ],
    rules=[
        _NO_DYNAMICS_OR_BOTH_SIZES,
        Rule(
            _has_definite_covariance,
            "the covariance of the model that fills gaps must be positive definite",
        ),
    ],
    build=GapModel,
)

_HELD_OUT = Schema(
    fields=[
        Array("score", "score", shape=(), finite=False),
        Array("predictability", "predictability", shape=("n_components",), finite=False),
        Array("error_variance", "error_variance", shape=("n_channels",)),
        Array("innovation_cov", "innovation_cov", shape=("n_components", "n_components")),
    ],
    build=HeldOut,
)

_HELD_OUT_CHECK = Schema(
    fields=[
        Flag("passed"),
        Count("n_components"),
        Count("order"),
        Array("gain", "gain", shape=()),
        Array("std_error", "std_error", shape=()),
    ],
    build=HeldOutCheck,
)


def _build_selection(selection: Values) -> SizeSelection:
    scores = dict(zip(selection.criteria, selection.tables, strict=True))
    return construct(SizeSelection, selection, scores=scores)


_SELECTION = Schema(
    fields=[
        Count("n_components"),
        Count("order"),
        Value("criterion", [str]),
        Value(
            "criteria",
            [list],
            source=lambda selection: list(selection.scores),
            checks=[list_of(str, described="text"), DISTINCT],
        ),
        Array(
            "component_grid",
            "selection/component_grid",
            shape=(Defines("n_sizes"),),
            dtype=np.int64,
        ),
        Array("order_grid", "selection/order_grid", shape=(Defines("n_orders"),), dtype=np.int64),
        Array(
            "tables",
            "selection/scores",
            source=lambda selection: list(selection.scores.values()),
            shape=(lambda selection: len(selection.criteria), "n_sizes", "n_orders"),
            finite=False,
        ),
        Array("baseline", "selection/baseline", shape=(), finite=False),
        Part(
            "check", _HELD_OUT_CHECK, key="check", folder="check", default=None, omit_default=True
        ),
    ],
    rules=[
        Rule(
            lambda selection: selection.criterion in selection.criteria,
            "the size selection must have scores for its own criterion",
        ),
    ],
    build=_build_selection,
)


def _n_lagged(model: Values) -> int:
    return model.order * model.n_components


def _shrinkage_target(model: Model) -> str:
    return model.shrink_to if isinstance(model.shrink_to, str) else "array"


def _unobserved_are_constant(model: Values) -> bool:
    constant = np.flatnonzero(model.scale == 0).tolist()
    return set(model.unobserved) <= set(constant)


MODEL = Schema(
    fields=[
        # The sizes.
        Count("n_components"),
        Count("order"),
        Count("n_windows", least=1),
        Count("lag", least=1, most=MOST_ROWS, default=1, omit_default=True),
        # The parameters.
        Array("mean", "model/mean", shape=("n_channels",)),
        Array("scale", "model/scale", shape=("n_channels",), checks=[NON_NEGATIVE]),
        Array("loadings", "model/loadings", shape=("n_channels", "n_components")),
        Array("weights", "model/weights", shape=("n_channels", "n_components")),
        Array("coefs", "model/coefs", shape=("order", "n_components", "n_components")),
        Array(
            "innovation_cov",
            "model/innovation_cov",
            shape=("n_components", "n_components"),
            checks=[POSITIVE_DEFINITE],
        ),
        Array(
            "lag_cov",
            "model/lag_cov",
            shape=(_n_lagged, _n_lagged),
            checks=[
                Check(lambda matrix: np.all(np.diag(matrix) >= 0), "have no negative variance")
            ],
        ),
        Part("covariance", _COVARIANCE, folder="covariance"),
        Flag("univariate"),
        # What a fit with forgetting or with gaps adds.
        Flag(
            "has_n_effective",
            key="n_effective",
            source=lambda model: model.n_effective is not None,
            default=False,
            omit_default=True,
        ),
        Array(
            "n_effective",
            "model/n_effective",
            shape=(),
            when=lambda model: model.has_n_effective,
            checks=[POSITIVE],
        ),
        Part(
            "gap_model",
            _GAP_MODEL,
            key="gap_model",
            folder="gap_model",
            default=None,
            omit_default=True,
        ),
        Value(
            "unobserved",
            [list],
            default=(),
            omit_default=True,
            checks=[list_of(int, described="integers")],
            decode=tuple,
        ),
        # How the fit went.
        Count("n_iter"),
        Flag("converged"),
        Array("shrinkage", "fit/shrinkage", shape=()),
        Value(
            "shrinkage_target",
            [str],
            key="shrink_to",
            source=_shrinkage_target,
            default="variance",
            checks=[one_of("variance", "noise", "array")],
        ),
        Array(
            "shrink_to",
            "fit/shrink_to",
            shape=("n_channels",),
            when=lambda model: model.shrinkage_target == "array",
            default=lambda model: model.shrinkage_target,
            checks=[POSITIVE],
        ),
        Flag("has_held_out", key="held_out", source=lambda model: model.held_out is not None),
        Part("held_out", _HELD_OUT, folder="held_out", when=lambda model: model.has_held_out),
        Part("selection", _SELECTION, key="selection", nullable=True),
    ],
    rules=[
        _NO_DYNAMICS_OR_BOTH_SIZES,
        Rule(
            lambda model: model.n_components <= model.covariance.rank,
            "the rank of the covariance must be at least the number of latent variables",
        ),
        Rule(
            lambda model: model.covariance.rank <= np.count_nonzero(model.scale),
            "the rank of the covariance must be at most the number of channels that vary",
        ),
        Rule(_unobserved_are_constant, "a channel that was never observed must have a scale of 0"),
        Rule(
            lambda model: model.gap_model is None or model.lag == 1,
            "a model that fills gaps must have a lag of 1",
        ),
    ],
    build=Model,
)
