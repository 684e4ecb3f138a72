from peersim.simulation.processes.formula import draw_outcomes  # noqa: F401  # MOVED
