from peersim.simulation.store.manifest import DesignRecord  # noqa: F401  # MOVED
