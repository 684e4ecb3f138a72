from peersim.formula.expression import needed_columns, with_too_few_peers  # noqa: F401  # MOVED
