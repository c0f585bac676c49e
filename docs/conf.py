"""Sphinx's settings. Its source is the whole checkout, so links work here as they do in Git."""

import cacute

project = "cacute"
release = cacute.__version__
root_doc = "docs/index"
include_patterns = ["*.md", "docs/**"]

extensions = ["breathe", "myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
breathe_projects = {"cacute": "../build/doxygen/xml"}
breathe_default_project = "cacute"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_default_options = {"exclude-members": "errors, evaluate_again, remark"}
default_role = "literal"

html_theme = "furo"
html_show_copyright = False
