from peersim.fitting.printing import Printout as Shown  # noqa: F401  # MOVED
