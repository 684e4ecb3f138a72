from peersim.output.latex_escaping import escape  # noqa: F401  # MOVED
