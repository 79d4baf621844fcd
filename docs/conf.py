"""Sphinx settings. `make docs` builds the manual into docs/_build."""

from importlib.metadata import version as installed_version

project = "gpytorch_lfm"
release = installed_version(project)

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True

html_theme = "furo"
html_show_copyright = False
