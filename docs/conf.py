"""The manual's site. Build it with ``sphinx-build -W docs docs/_build``."""

import nx_bridges

project = "nx-bridges"
release = version = nx_bridges.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "autolink"  # `solve` in a docstring links to it, and other names are plain code
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "groupwise"
add_module_names = False
numpydoc_show_class_members = False

html_theme = "furo"
html_title = f"nx-bridges {version}"
html_show_copyright = html_show_sphinx = html_show_sourcelink = False

RETURNED = ("Result", "Simulation", "Validation", "Arrays", "FitReport", "Score", "Intervals")


def setup(app):
    """Hide the constructors of the classes that only the package builds."""

    def signature(app, what, name, *_):
        return ("", None) if what == "class" and name.endswith(RETURNED) else None

    app.connect("autodoc-process-signature", signature, priority=100)
