from peersim.fitting.plots import profile_figure  # noqa: F401  # MOVED
