"""What a search works with: one replication's likelihood, the bounds, the starts and its arrays."""

from typing import NamedTuple

import numpy as np

from peersim.model.blocks import Blocks
from peersim.model.likelihood.problem import Problems, problems_of
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.model.search.starts import start_table


class Step(NamedTuple):
    """Working space for a step in the variances. Arrays of length θ have a place for λ too."""

    gradient: Floats  # (θ,) of the quadratic model
    information: Floats  # (θ, θ) minus its Hessian
    least: Floats  # (θ,) the move that takes each component to its bound
    held: Bools  # (θ,) which components go to their bound, or stay on it
    system: Floats  # (θ, θ) the equations for the others
    move: Floats  # (θ,) the step
    origin: Floats  # (θ,) where it starts
    by_block: Floats  # (n,) scratch


class Space(NamedTuple):
    """What the searches of a batch share."""

    cells: int
    group_components: int  # σ²α's components come first
    lower: Floats  # (θ,) the components' bounds: 0, or −∞ if the likelihood keeps one positive
    starts: Ints  # (S, V) see `starts.py`
    is_tried: Bools  # (B, S)
    no_mode: Floats  # (P,) NaN, for a climb that knows of no mode
    step: Step


def prepare_search(blocks: Blocks) -> tuple[Problems, Space]:
    """The search moves the components' coordinates, whose bounds are all at 0."""
    layout = blocks.layout
    components = blocks.components
    theta = layout.theta.stop
    lower = np.full(theta, -np.inf)
    lower[layout.variances][components.bounded] = 0.0
    step = Step(
        gradient=np.empty(theta),
        information=np.zeros((theta, theta)),
        least=np.empty(theta),
        held=np.empty(theta, dtype=bool),
        system=np.empty((theta, theta)),
        move=np.empty(theta),
        origin=np.empty(theta),
        by_block=np.empty(len(blocks.slope)),
    )
    space = Space(
        len(blocks.cells),
        layout.group_components,
        lower,
        *start_table(blocks),
        np.full(layout.size, np.nan),
        step,
    )
    return problems_of(blocks, blocks.loading @ components.edges), space
