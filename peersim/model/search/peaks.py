from peersim.model.search.maximum import AT_LIMIT, INTERIOR, UNFINISHED  # noqa: F401  # MOVED
