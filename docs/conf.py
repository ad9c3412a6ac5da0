"""The site: `sphinx-build -W docs build/site`, with the `docs` extra.

The pages are Markdown that also reads well in a clone, and index.md sorts them into groups. This
file writes further pages into _generated/: one for each public name, one for each example script,
and copies of the README and of CONTRIBUTING.md.
"""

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

# Files at the top level of the repository, and the generated pages that show them.
SHOWN_AS = {DOCS.parent / "README.md": "readme", DOCS.parent / "CONTRIBUTING.md": "contributing"}

# A row of the tables in examples.md, which give each script its title and its description.
EXAMPLE_ROW = re.compile(r"^\| \[(.+?)\]\(examples/(\w+)\.py\) \| (.+) \|$", re.MULTILINE)

# The target of a relative Markdown link, without its anchor.
LINK_TARGET = re.compile(r"\]\((?![/#])([\w./-]+)(?=[#)])")


def api_page(name):
    """Return the reStructuredText of the page for one public name."""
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


def example_page(name, title, description):
    """Return the Markdown of the page for one script, with the pictures whose files it names."""
    code = (DOCS / "examples" / f"{name}.py").read_text("utf-8")
    parts = [
        f"# {title}",
        relinked(description, DOCS),
        f"```sh\npython docs/examples/{name}.py\n```",
    ]
    for picture in sorted(DOCS.glob("images/*")):
        if f'"{picture.name}"' in code:
            parts.append(f"![{title}](/images/{picture.name})")
    parts.append(f"```{{literalinclude}} /examples/{name}.py\n```\n")
    return "\n\n".join(parts)


def listed_examples():
    """Return the title, name and description of each script, in the order of examples.md."""
    return EXAMPLE_ROW.findall((DOCS / "examples.md").read_text("utf-8"))


def generate(app):
    """Replace the pages in _generated/."""
    pages = {f"api/{name}.rst": api_page(name) for name in predvar.__all__}
    for title, name, description in listed_examples():
        pages[f"examples/{name}.md"] = example_page(name, title, description)
    for path, name in SHOWN_AS.items():
        pages[f"{name}.md"] = relinked(path.read_text("utf-8"), path.parent)

    for stale in GENERATED.rglob("*.*"):
        stale.unlink()
    for name, text in pages.items():
        (GENERATED / name).parent.mkdir(parents=True, exist_ok=True)
        (GENERATED / name).write_text(text, "utf-8")


def relinked(text, folder):
    """Turn links that are relative to `folder` into links from the root of the site."""

    def site_link(match):
        path = (folder / match[1]).resolve()
        if not path.exists():  # code such as table[key](x), or a broken link that Sphinx reports
            return match[0]
        if path in SHOWN_AS:
            return f"](/_generated/{SHOWN_AS[path]}.md"
        if path.parent == DOCS / "examples" and not path.name.startswith("_"):
            return f"](/_generated/examples/{path.stem}.md"
        return "](/" + Path(os.path.relpath(path, DOCS)).as_posix()

    return LINK_TARGET.sub(site_link, text)


def hidden_toctree(folder, names):
    """Return a directive that puts generated pages below the present one in the sidebar."""
    entries = "\n".join(f"_generated/{folder}/{name}" for name in names)
    return f"\n```{{toctree}}\n:hidden:\n\n{entries}\n```\n"


def read_page(app, page, source):
    """Adapt the links of a written page to the site, and attach its generated pages."""
    if page.startswith("_generated/"):
        return
    source[0] = relinked(source[0], (DOCS / page).parent)
    if page == "api":
        source[0] += hidden_toctree("api", predvar.__all__)
    elif page == "examples":
        source[0] += hidden_toctree("examples", [name for _, name, _ in listed_examples()])


def escape_fitted_names(app, kind, name, member, options, lines):
    """Outside backticks and examples, reStructuredText would take `order_` for a link."""
    prose, heading, examples = "\n".join(lines).partition("Examples\n--------")
    prose = re.sub(r"(`+[^`]*`+)|(?<=[a-z])_\b", lambda match: match[1] or r"\_", prose)
    lines[:] = (prose + heading + examples).split("\n")


def setup(app):
    app.connect("autodoc-process-docstring", escape_fitted_names, priority=400)  # before napoleon
    app.connect("builder-inited", generate)
    app.connect("source-read", read_page)
