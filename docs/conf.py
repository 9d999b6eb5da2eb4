"""Sphinx settings. The build runs every example, for the gallery."""

import re

project = "sklearn_csc"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["wide.css"]
default_role = "py:obj"
myst_heading_anchors = 3
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
strip_signature_backslash = True  # Or fitted attributes lose their last underscore.
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator,LinearOperator,tuple",
}
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "generated/gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
    "parallel": 2,
}


def link_to_gallery(app, docname, source):
    """Turn links to the examples' scripts, which suit a git host, into links to their pages."""
    source[0] = re.sub(
        r"\(\.\./[./]*examples/(\w+)\.py\)", r"(/generated/gallery/\1.rst)", source[0]
    )
    source[0] = source[0].replace("(../examples)", "(/generated/gallery/index.rst)")


def escape_starred_axes(app, what, name, obj, options, lines):
    """Keep shapes such as (n_samples, *sample_shape_) from being read as markup."""
    for index, line in enumerate(lines):
        if line.startswith((":type", ":rtype", ":vartype")) and "`" not in line:
            lines[index] = re.sub(r"\*|_\b", r"\\\g<0>", line)


def drop_field_numbers(app, what, name, obj, options, lines):
    """Hide what Python writes for a field of a named tuple that has no docstring."""
    if lines and lines[0].startswith("Alias for field number"):
        lines.clear()


def skip_scikit_learn(app, what, name, obj, skip, options):
    """Leave the methods that scikit-learn adds to its own manual."""
    return True if (getattr(obj, "__module__", None) or "").startswith("sklearn.") else None


def setup(app):
    app.connect("source-read", link_to_gallery)
    app.connect("autodoc-skip-member", skip_scikit_learn)
    app.connect("autodoc-process-docstring", escape_starred_axes)
    app.connect("autodoc-process-docstring", drop_field_numbers)
