"""Run the tutorials, and replace the output and the pictures on their pages.

Usage: python docs/tutorials/refresh.py [PAGE.md ...]

The Python blocks of a page run in order and share their variables. What a block prints is written
in a `text` block directly below it. The code runs in docs/images, where its pictures are kept.
The tests use `rerun` too, to check that the pages are up to date.
"""

import contextlib
import io
import re
import sys
from pathlib import Path

import matplotlib
from matplotlib import pyplot

TUTORIALS = Path(__file__).resolve().parent
IMAGES = TUTORIALS.parent / "images"

# A Python block, and the block of its output if it has one.
CELL = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n.*?^```\n)?", re.M | re.S)


def rerun(page, picture_folder):
    """Run the code of a page in `picture_folder`, and return its text with the new output."""
    variables = {}

    def run_cell(cell):
        code = cell["code"]
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, page.name, "exec"), variables)
        text = f"```python\n{code}```\n"
        if printed.getvalue():
            lines = [line.rstrip() for line in printed.getvalue().splitlines()]
            text += "\n```text\n" + "\n".join(lines) + "\n```\n"
        return text

    old_text = page.read_text("utf-8")
    with contextlib.chdir(picture_folder):
        new_text = CELL.sub(run_cell, old_text)
    pyplot.close("all")
    return new_text


def main():
    matplotlib.use("agg")
    pages = [Path(name) for name in sys.argv[1:]] or sorted(TUTORIALS.glob("*.md"))
    for page in pages:
        page.write_text(rerun(page, IMAGES), "utf-8")
        print(f"Refreshed {page}")


if __name__ == "__main__":
    main()
