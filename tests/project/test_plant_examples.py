"""The examples of oscillation and monitoring run from the raw files, and find what is there."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

matplotlib.use("agg")

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture
def run(data_folder, tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.setattr(sys, "argv", [name])
        monkeypatch.chdir(tmp_path)
        runpy.run_path(str(DOCS / "examples" / name), run_name="__main__")
        pyplot.close("all")
        return capsys.readouterr().out

    return run


def test_the_oscillation_is_found(run):
    rows = int(re.search(r"period of (\d+) rows", run("oscillation.py"))[1])
    assert rows == pytest.approx(320, rel=0.05)  # in rows of 20 seconds
    assert pyplot.imread("oscillation.png").std() > 0.1


def test_the_fault_is_traced_to_the_cooling_water_valve(run):
    lines = run("fault.py").splitlines()
    assert lines[0].endswith("100.0% after")
    assert lines[2].startswith("XMV10")
    assert pyplot.imread("fault.png").std() > 0.1


def test_the_manual_has_the_figures_that_the_study_prints(run):
    labels = "false alarms|mean detection|the same.*?|Monitor.*?|Mahalanobis.*?"

    def figures(text):
        rows = re.findall(rf"^\| ({labels}) \| (.*) \|$", text, re.M)
        return [float(cell) for _, cells in rows for cell in cells.split(" | ")]

    printed = figures(run("monitoring_study.py"))
    assert len(printed) == 38
    assert printed == pytest.approx(figures((DOCS / "monitoring.md").read_text("utf-8")), abs=0.25)
