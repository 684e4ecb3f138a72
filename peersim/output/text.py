from peersim.output.table import Symbol, Text, join, plain  # noqa: F401  # MOVED
