from peersim.simulation.process_keys import (
    Groups,  # noqa: F401  # MOVED
    ProcessKeys,  # noqa: F401  # MOVED
)
