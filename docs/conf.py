"""Sphinx builds the README, the manual, the notebooks and the reference as one site.

sphinx-build -W -c docs . site
"""

import jaxtrans

project, release = "jaxtrans", jaxtrans.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/**", "examples/README.md", "examples/*.ipynb"]
html_theme, html_show_copyright = "furo", False

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4  # so that a link to a heading is checked too
nb_execution_mode = "off"  # the notebooks are stored with their output, and the tests run them

autodoc_default_options = {"members": True, "imported-members": True}
autodoc_member_order, autodoc_typehints = "bysource", "none"
autodoc_preserve_defaults = True
napoleon_use_ivar, napoleon_attr_annotations = True, False

# GitHub would show this in the README as text, so it is added only here.
CONTENTS = """
```{toctree}
:hidden:
:glob:
docs/commands
docs/python
examples/README
examples/[0-9]*
docs/models/*
docs/*
```
"""


def add_contents(app, name, source):
    if name == root_doc:
        source[0] += CONTENTS


def setup(app):
    app.connect("source-read", add_contents)
