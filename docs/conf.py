"""Sphinx's settings for the manual. `python3 run.py docs` builds it.

The source folder is the repository's root, so that a link means the same on the site as on a git host.
"""

import sys
from importlib.metadata import distribution
from pathlib import Path

import pysor

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "pysor"
release = pysor.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "manual_site"]

root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]

# These are the two ways to write mathematics that git hosts also render.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
# Readers copy text such as "ns(y, 4)" into their code.
smartquotes = False

# The notebooks hold their output, and the tests check it.
nb_execution_mode = "off"
nb_merge_streams = True
nb_render_text_lexer = "none"
nb_code_prompt_show = "Show the solution"
nb_code_prompt_hide = "Hide the solution"

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autodoc_default_options = {"members": True, "inherited-members": "BaseException, object, tuple"}
napoleon_numpy_docstring = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

# This one file of MathJax holds its fonts too, so the site needs no network.
mathjax_path = "tex-svg-full.js"
_mathjax = distribution("sphinx-mathjax-offline").locate_file(f"sphinx-mathjax-offline/static/mathjax/{mathjax_path}")

html_theme = "furo"
html_title = f"pysor {release}"
html_static_path = ["_site/manual.css", str(_mathjax)]
html_css_files = ["manual.css"]
html_show_copyright = False
