"""The data-generating processes, behind the one interface of `base.Process`."""

from peersim.simulation.processes.base import Process
from peersim.simulation.processes.function import FunctionProcess
from peersim.simulation.processes.paper import PaperProcess
from peersim.simulation.processes.pilot import PilotProcess
from peersim.simulation.processes.roster import RosterProcess
from peersim.simulation.processes.with_variables import VariablesInDrawnGroups, VariablesOnRoster

# An experiment has the first that `takes` its keys.
PROCESSES: tuple[type[Process], ...] = (
    PilotProcess,
    FunctionProcess,
    VariablesOnRoster,
    VariablesInDrawnGroups,
    RosterProcess,
    PaperProcess,
)
