"""Sphinx's settings. `make docs` builds the site."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import glampen

project = html_title = "glampen"
release = glampen.__version__
copyright = "the glampen developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["tables.css"]
html_show_sourcelink = False
html_math_renderer = "mathml"
copybutton_exclude = ".linenos, .gp, .go"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes = False  # it would turn --flag into a dash

default_role = "code"
autodoc_typehints = "none"  # the docstrings give types and shapes in plainer words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False


def _visit_math(translator, node):
    is_block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext(), as_block=is_block)
    translator.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def setup(app):
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    app.add_html_math_renderer("mathml", (_visit_math, None), (_visit_math, None))
