"""Sphinx settings. `make docs` runs the examples first, for the gallery's pictures."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent

project = "sklearn_csc"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
default_role = "code"
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_use_ivar = True
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,LinearOperator,tuple",
}


def gallery_entry(script):
    title, _, summary = ast.get_docstring(ast.parse(script.read_text())).partition("\n")
    return (
        f"## {title.rstrip('.')}\n{summary}\n\n![{title}](../../output/{script.stem}.png)\n\n"
        f"```{{literalinclude}} ../../examples/{script.name}\n:caption: "
        f"examples/{script.name}\n```\n"
    )


generated = ROOT / "docs" / "generated"
generated.mkdir(exist_ok=True)
entries = map(gallery_entry, sorted(ROOT.glob("examples/*.py")))
(generated / "gallery.md").write_text("\n".join(["# Gallery\n", *entries]))


def escape_starred_axes(app, what, name, obj, options, lines):
    """Keep the star of a shape such as (n_samples, *spatial) from starting emphasis."""
    lines[:] = [re.sub(r"(of shape \([^)*]*)\*", r"\1\\*", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", escape_starred_axes)
