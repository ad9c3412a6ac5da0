"""Imports run one way, the public names are the documented ones, and fits leave nothing behind."""

import ast
import gc
import graphlib
import inspect
import re
import subprocess
import sys
import tracemalloc
from contextlib import suppress
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import predvar
from predvar import BoxTiao, DiCCA, Forecaster, LaVAR, Monitor, OneShot, PredVAR, datasets

PACKAGE = Path(predvar.__file__).parent
ROOT = Path(__file__).parents[2]
API = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
SUBMODULES = predvar.datasets, predvar.metrics, predvar.plot, predvar.reference, predvar.rrvar

# Each may import those before it.
LAYERS = [
    "_core",
    "_runtime",
    "_data",
    "_frames",
    "_statistics",
    "_model",
    "_fit",
    "_gaps",
    "_uses",
    "_storage",
    "_estimators",
    "_monitor",
    "_forecaster",
    "_load",
    "plot",
    "datasets",
    "metrics",
    "rrvar",
    "reference",
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    """Return the package's modules that one imports anywhere: in functions and for types too."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            members = (f"{node.module}.{each.name}" for each in node.names)
            found |= {name if name in MODULES else node.module for name in members}
    return {name for name in found if name.partition(".")[0] == "predvar"}


def imported_layers(layer):
    members = [name for name in MODULES if name.split(".")[1:2] == [layer]]
    assert members
    return {[*name.split("."), "predvar"][1] for each in members for name in imports_of(each)}


def test_there_is_no_import_circle():
    graphlib.TopologicalSorter({name: imports_of(name) for name in MODULES}).prepare()


def test_every_module_has_a_layer():
    assert {name.split(".")[1] for name in MODULES if "." in name} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_backwards(layer):
    assert imported_layers(layer) <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_the_model_knows_nothing_of_how_it_was_found():
    assert not imported_layers("_model") & {"_statistics", "_fit"}


def test_the_reference_stands_apart():
    assert not imported_layers("reference")


def test_the_estimators_are_one_chain_of_classes():
    assert all(len(each.__bases__) == 1 for each in PredVAR.__mro__[:-1])


def test_no_test_file_imports_another():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not re.findall(r"^\s*(?:from|import) .*\btest_\w+", path.read_text("utf-8"), re.M)


def test_every_public_name_is_in_the_api_reference():
    assert {name for name in dir(predvar) if name[0] != "_"} == set(predvar.__all__)
    names = {name for module in (predvar, *SUBMODULES) for name in module.__all__}
    for estimator in PredVAR(), LaVAR(), DiCCA(), BoxTiao(), OneShot(), Monitor(), Forecaster():
        names |= {name for name in dir(estimator) if name[0] != "_"}
    assert names - set(re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", API)))) == set()


def test_the_version_is_that_of_the_build():
    assert f"  version: '{predvar.__version__}'," in (ROOT / "meson.build").read_text("utf-8")


def public_callables():
    for module in predvar, *SUBMODULES:
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.isfunction(member):
                yield member
            elif inspect.isclass(member) and hasattr(member, "fit"):
                yield member
                methods = inspect.getmembers(member, inspect.isfunction)
                yield from (method for own, method in methods if own[0] != "_")


@pytest.mark.parametrize(
    "member", dict.fromkeys(public_callables()), ids=attrgetter("__qualname__")
)
def test_a_public_docstring_describes_each_parameter_and_the_result(member):
    text = inspect.getdoc(member)
    signature = inspect.signature(member)
    entries = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?\n    \S", text, re.MULTILINE)
    described = {name for entry in entries for name in entry.split(", ")}
    assert set(signature.parameters) - {"self"} <= described
    if inspect.isfunction(member) and signature.return_annotation is not None:
        assert re.search(r"^(Returns|Yields)\n---", text, re.MULTILINE)


def test_each_assignment_has_a_line_of_its_own():
    packed = [
        f"{path.name}:{node.lineno}"
        for path in MODULES.values()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Assign)
        and isinstance(node.targets[0], ast.Tuple)
        and isinstance(node.value, ast.Tuple)
    ]
    assert not packed


def test_a_fit_imports_no_extra():
    code = (
        "import sys, numpy, predvar\n"
        "predvar.PredVAR(1, 1).fit(numpy.random.default_rng(0).standard_normal((99, 3)))\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "predvar._core.solver" in loaded
    assert not {"matplotlib", "dask", "tqdm", "sklearn", "pandas", "polars"} & set(loaded)
    assert not {"predvar.plot", "predvar.reference", "predvar._monitor", "predvar._storage"} & set(
        loaded
    )


def test_deferred_modules_load_on_first_use():
    code = "import predvar as p; print(p.plot.__name__, p.reference.__name__, hasattr(p, 'plots'))"
    found = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert found == ["predvar.plot", "predvar.reference", "False"]


@pytest.mark.filterwarnings("ignore::predvar.PredVARWarning")
def test_ten_thousand_fits_leak_nothing():
    """The core's scratch comes from Python's raw allocator, so tracemalloc sees it too."""
    Y = datasets.planted(80, 4, 2, 2)[0]
    many_channels = datasets.planted(700, 70, 2, 2)[0]
    calls = [(method(2, 2), Y) for method in (PredVAR, LaVAR, DiCCA, BoxTiao, OneShot)] * 19
    calls += [(PredVAR(2, 2, shrinkage=0), many_channels), (PredVAR(2, 1, shrinkage=1), Y.T.copy())]
    calls += [(PredVAR(2, 2), Y * np.nan), (PredVAR(5, 2), Y), (PredVAR(2, 2, solver="em"), Y)]

    def held_after(rounds):
        for estimator, data in calls * rounds:
            with suppress(ValueError):  # a fit that fails must let go too
                estimator.fit(data.copy())
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before = held_after(5)
        assert held_after(10_000 // len(calls)) - before < 20_000  # two bytes a fit
    finally:
        tracemalloc.stop()


def test_every_warning_has_a_class_of_its_cause():
    general = {"PredVARWarning", "DataWarning", "ConvergenceWarning"}
    categories = [
        getattr(node.args[1], "id", None)
        for path in MODULES.values()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "warn"
    ]
    assert len(categories) > 30
    assert not general & set(categories)
