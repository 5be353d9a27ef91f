"""Builds the manual as a site: sphinx-build -W docs SITE. It needs the `docs` extra, and no network."""

import rdm_pyomo

project = "rdm-pyomo"
release = rdm_pyomo.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings say what each argument takes, in a user's terms
