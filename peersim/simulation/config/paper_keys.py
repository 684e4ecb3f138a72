from peersim.simulation.process_keys import (
    COEFFICIENTS,  # noqa: F401  # MOVED
    PaperKeys,  # noqa: F401  # MOVED
)
