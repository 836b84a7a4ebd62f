"""The manual's site. Build it with ``sphinx-build -W docs docs/_build``."""

import sys
from pathlib import Path

import nx_bridges

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "nx-bridges"
release = version = nx_bridges.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "sphinx_gallery.gen_gallery",
    "numpydoc",
    "manual",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "autolink"  # `solve` in a docstring links to it, and other names are plain code
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "groupwise"
add_module_names = add_function_parentheses = False
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "backreferences_dir": "generated/examples",  # the landing page's small gallery needs one
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": ("matplotlib", "manual.embed_maps"),
    "reference_url": {"nx_bridges": None},  # names in the code link to this site's reference
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "remove_config_comments": True,
}

html_theme = "furo"
html_title = f"nx-bridges {version}"
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = html_show_sphinx = html_show_sourcelink = False
