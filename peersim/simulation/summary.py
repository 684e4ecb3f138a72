from peersim.simulation.store.summary import KEYS  # noqa: F401, I001  # MOVED
from peersim.simulation.store.summary import Results  # noqa: F401  # MOVED
from peersim.simulation.store.summary import Series  # noqa: F401  # MOVED
from peersim.simulation.store.summary import estimator_label  # noqa: F401  # MOVED
from peersim.simulation.store.summary import of_parameters  # noqa: F401  # MOVED
from peersim.simulation.store.summary import split_sweeps  # noqa: F401  # MOVED
from peersim.simulation.store.summary import summarise  # noqa: F401  # MOVED
