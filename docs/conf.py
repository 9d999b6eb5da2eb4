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
    """Keep shapes such as (n_samples, *sample_shape_) from being read as markup."""
    for index, line in enumerate(lines):
        if line.startswith((":type", ":rtype", ":vartype")) and "`" not in line:
            lines[index] = re.sub(r"\*|_\b", r"\\\g<0>", line)


def skip_scikit_learn(app, what, name, obj, skip, options):
    """Leave the methods that scikit-learn adds to its own manual."""
    return True if (getattr(obj, "__module__", None) or "").startswith("sklearn.") else None


def setup(app):
    app.connect("autodoc-skip-member", skip_scikit_learn)
    app.connect("autodoc-process-docstring", escape_starred_axes)
