"""The data-generating processes, behind the one interface of `base.Process`."""

from peersim.simulation.processes.base import Process
from peersim.simulation.processes.paper import PaperProcess

# An experiment has the first process whose key it uses, or else the last.
PROCESSES: dict[str, type[Process]] = {
    "group_size": PaperProcess,
}
