"""The manual's code runs, its tutorials print what they show, and its links lead somewhere."""

import re
import runpy
from decimal import Decimal
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot

matplotlib.use("agg")

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
TUTORIALS = sorted(DOCS.glob("tutorials/*.md"))

NUMBER = re.compile(r"[-+]?\d+(?:\.\d*)?")
RELATIVE_TOLERANCE = 0.01  # another BLAS or thread count can stop a solver a step sooner


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def code_of(page):
    return blocks(page.read_text("utf-8"), "python")


def is_same_number(shown, printed):
    """Whether two numbers agree to the tolerance, or to one unit in the last decimal shown."""
    tolerance = RELATIVE_TOLERANCE * abs(float(shown))
    if "." in shown:
        decimals = len(shown.partition(".")[2])
        tolerance = max(tolerance, 10 ** -max(decimals, 1))
    return float(abs(Decimal(shown) - Decimal(printed))) <= tolerance


def is_same_output(shown, printed):
    """Whether two outputs have the same words, and the same numbers up to rounding."""

    def words(text):
        return "".join(NUMBER.sub("#", text).split())  # the padding varies with the digits

    if words(shown) != words(printed):
        return False
    return all(map(is_same_number, NUMBER.findall(shown), NUMBER.findall(printed)))


@pytest.mark.parametrize("page", [*filter(code_of, PAGES)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for number, code in enumerate(code_of(page), 1):
        exec(compile(code, f"{page.name}, block {number}", "exec"), names)
    pyplot.close("all")
    assert {"predvar", "PredVAR"} & set(names)


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_prints_and_draws_what_its_page_shows(page, tmp_path):
    rerun = runpy.run_path(str(DOCS / "tutorials" / "refresh.py"))["rerun"]
    text = page.read_text("utf-8")
    shown = "\n".join(blocks(text, "text"))
    printed = "\n".join(blocks(rerun(page, tmp_path), "text"))
    assert is_same_output(shown, printed), (
        f"The code of {page.name} now prints:\n\n{printed}\n"
        "If that is right, run docs/tutorials/refresh.py, and check the page's prose."
    )

    pictures = re.findall(r"\]\(\.\./images/(.+?)\)", text)
    assert sorted(pictures) == sorted(path.name for path in tmp_path.iterdir())
    for name in pictures:
        assert pyplot.imread(tmp_path / name).std() > 0.05, f"{name} is blank"


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [
        ("mode 2: period 316, [1.   0.38]", True),
        ("mode 2: period 317, [0.99 0.39]", True),
        ("mode 3: period 316, [1.   0.38]", False),
        ("mode 2: period 329, [1.   0.38]", False),
        ("mode 2: period 316, [0.5  0.38]", False),
        ("mode 2: period 316, [1.   0.40]", False),
        ("mode 2: period 316, [1.  -0.38]", False),
        ("mode 2: period nan, [1.   0.38]", False),
        ("mode 2: period 316, [1.]", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(printed, is_same):
    assert is_same_output("mode 2: period 316, [1.   0.38]", printed) == is_same


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_links(page):
    for link in re.findall(r"\]\(([^):]+)\)", page.read_text("utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]
            assert anchor in anchors, link


def test_the_readme_and_the_site_list_every_page_in_the_same_order():
    readme = (ROOT / "README.md").read_text("utf-8")
    table = readme.partition("## Pages")[2]
    in_readme = re.findall(r"\]\(docs/([\w/]+)\.md\)", table)

    toctrees = blocks((DOCS / "index.md").read_text("utf-8"), r"\{toctree\}")
    in_site = re.findall(r"^[a-z][\w/]*$", "".join(toctrees), re.MULTILINE)
    assert in_readme == in_site

    pages = [*DOCS.glob("*.md"), *TUTORIALS]
    names = {page.relative_to(DOCS).with_suffix("").as_posix() for page in pages}
    assert names == {"index", *in_site}


def test_every_example_has_a_title():
    listed = re.findall(r"\]\(examples/(\w+\.py)\)", (DOCS / "examples.md").read_text("utf-8"))
    assert sorted(listed) == sorted(path.name for path in DOCS.glob("examples/[!_]*.py"))


def test_the_first_fit_finds_what_was_planted(capsys):
    runpy.run_path(str(DOCS / "examples" / "first_fit.py"))
    printed = capsys.readouterr().out
    assert "n_components = 3, order = 2" in printed
    assert float(printed.split()[-1]) < 0.05
