from peersim.sample.groups import Names, Roles  # noqa: F401  # MOVED
