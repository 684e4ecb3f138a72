"""Tables as LaTeX that needs only the packages booktabs and graphicx."""

from peersim.output.latex.floats import render_document, render_table

__all__ = ["render_document", "render_table"]
