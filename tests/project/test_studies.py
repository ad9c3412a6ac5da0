"""Each case study runs from its command line and prints what it promises."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    def run_script(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    matplotlib.use("Agg")
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    yield run_script
    plt.close("all")


def numbers(text, label):
    """Return the numbers on the first line that starts with the label."""
    line = next(line for line in text.splitlines() if line.startswith(label))
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", line[len(label) :])]


def test_lorenz_study(run, tmp_path):
    text = run("lorenz_study.py", "--quick")
    assert len(re.findall(r'"(em|ml)" \([a-g]\)', text)) == 14
    assert min(numbers(text, "correlation: reconstruction, signal")) > 0.999
    assert (tmp_path / "lorenz_methods.png").exists()


def test_eastman_study(run, tmp_path):
    text = run("eastman_study.py", "--quick", "--out", "pictures")
    assert numbers(text, "em - LaVAR")[0] < 1e-3  # they are one method at s = 1
    assert numbers(text, "less likely than the paper's start") == [4, 0]
    assert len(list((tmp_path / "pictures").glob("*.png"))) == 2


def test_coverage_study(run):
    coverage = numbers(run("coverage_study.py", "--quick"), "10 ")[1:6]
    assert all(50 < share <= 100 for share in coverage)


def test_plant_data(run):
    text = run("plant_data.py")
    assert "converged" in text
    assert numbers(text, "v1")[0] > 0.999
