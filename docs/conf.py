"""The site: `sphinx-build -W docs build/site`, with the `docs` extra.

The pages are the Markdown that reads well in a clone. Those in _generated/ are written here, from
the public names and from the examples.
"""

import ast
import inspect
import os
import re
from pathlib import Path

import predvar

DOCS = Path(__file__).parent
GENERATED = DOCS / "_generated"

project = "predvar"
release = predvar.__version__
copyright = "the predvar developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
html_theme = "furo"
html_title = "predvar"
html_copy_source = False
default_role = "literal"  # docstrings put code in single backticks
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
autodoc_typehints = "none"  # they name private classes; the docstrings give the shapes
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False  # types are prose, whose words must not be links
add_module_names = False
toc_object_entries_show_parents = "hide"
smartquotes_action = "D"  # dashes only: curled quotes would spoil string arguments and primes

# Files of the top level, and the pages that show them.
SHOWN_AS = {DOCS.parent / "README.md": "index", DOCS.parent / "CONTRIBUTING.md": "contributing"}


def api_page(name):
    member = getattr(predvar, name)
    if inspect.ismodule(member):
        directive = "automodule:: predvar.{}\n   :members:\n   :member-order: bysource"
    elif not inspect.isclass(member):
        directive = "autofunction:: predvar.{}"
    elif issubclass(member, Exception):
        directive = "autoexception:: predvar.{}\n   :show-inheritance:"
    else:
        directive = "autoclass:: predvar.{}\n   :members:\n   :inherited-members:\n"
        directive += "   :member-order: groupwise"
    return f"{name}\n{'=' * len(name)}\n\n.. {directive.format(name)}\n"


def example_page(script):
    """A picture belongs to the script that names its file."""
    code = script.read_text("utf-8")
    summary = ast.get_docstring(ast.parse(code)).split("\n\n")[0]
    pictures = [path.name for path in sorted(DOCS.glob("images/*")) if f'"{path.name}"' in code]
    parts = [f"# {script.name}", summary, f"```sh\npython docs/examples/{script.name}\n```"]
    parts += [f"![{summary}](/images/{name})" for name in pictures]
    return "\n\n".join([*parts, f"```{{literalinclude}} /examples/{script.name}\n```\n"])


def generate(app):
    pages = {f"api/{name}.rst": api_page(name) for name in predvar.__all__}
    pages |= {
        f"examples/{path.stem}.md": example_page(path) for path in DOCS.glob("examples/[!_]*.py")
    }
    pages["contributing.md"] = ""
    for stale in GENERATED.rglob("*.*"):
        stale.unlink()
    for name, text in pages.items():
        (GENERATED / name).parent.mkdir(parents=True, exist_ok=True)
        (GENERATED / name).write_text(text, "utf-8")


def relinked(text, folder):
    """Make links that are relative to `folder` relative to the site's root."""

    def target(match):
        path = (folder / match[1]).resolve()
        if not path.exists():  # code such as table[key](x), or a broken link that Sphinx reports
            return match[0]
        if page := SHOWN_AS.get(path):
            return "](/index.md" if page == "index" else f"](/_generated/{page}.md"
        if path.parent == DOCS / "examples" and path.name[0] != "_":
            return f"](/_generated/examples/{path.stem}.md"
        return "](/" + Path(os.path.relpath(path, DOCS)).as_posix()

    return re.sub(r"\]\((?![/#])([\w./-]+)(?=[#)])", target, text)


def manual_pages():
    """Return every page of docs/: first those in the README's table, in its order."""
    readme = (DOCS.parent / "README.md").read_text("utf-8")
    tabled = re.findall(r"^\| \[.*?\]\(docs/(\w+)\.md\)", readme, re.MULTILINE)
    others = sorted(path.stem for path in DOCS.glob("*.md") if path.stem != "index")
    return list(dict.fromkeys(tabled + others))


def read_page(app, name, source):
    if name == "index":
        source[0] = source[0].replace("PAGES", "\n".join(manual_pages()))
    if "/" not in name:
        source[0] = relinked(source[0], DOCS)
    for path, page in SHOWN_AS.items():
        if name in (page, f"_generated/{page}"):
            source[0] = relinked(path.read_text("utf-8"), path.parent) + "\n" + source[0]


def escape_fitted_names(app, kind, name, member, options, lines):
    """Outside backticks and examples, reStructuredText would take `order_` for a link."""
    prose, heading, examples = "\n".join(lines).partition("Examples\n--------")
    prose = re.sub(r"(`+[^`]*`+)|(?<=[a-z])_\b", lambda match: match[1] or r"\_", prose)
    lines[:] = (prose + heading + examples).split("\n")


def setup(app):
    app.connect("autodoc-process-docstring", escape_fitted_names, priority=400)  # before napoleon
    app.connect("builder-inited", generate)
    app.connect("source-read", read_page)
