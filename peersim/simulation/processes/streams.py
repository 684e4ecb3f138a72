"""The random streams of a batch of replications.

Each replication has streams of its own, so it is the same whichever worker draws it and whatever
is drawn with it.
"""

from collections.abc import Iterator
from copy import copy
from typing import Self

from numpy.random import SFC64, Generator, Philox, SeedSequence

from peersim.simulation.processes.normals import States

TRIALS = 10  # samples from which a design is judged before it is run


class Streams:
    """The SFC64 states, (B, 4), of two streams for each replication: for groups, and for values.

    Philox can jump to any place in its output, so replication k's states are simply its words
    8k to 8k + 7. Seeding a new generator each time would cost as much as a small sample.
    """

    def __init__(self, seed: SeedSequence, replications: range) -> None:
        philox = Philox(seed).advance(2 * replications.start)
        words = philox.random_raw((len(replications), 2, 4))
        self.for_groups, self.for_values = words.transpose(1, 0, 2).copy()

    @classmethod
    def of_trial(cls, trial: int) -> Self:
        """Those of one trial sample, which are the same in every run."""
        return cls(SeedSequence(0), range(trial, trial + 1))

    def __len__(self) -> int:
        return len(self.for_groups)

    def only(self, index: int) -> Self:
        """The streams of one replication."""
        one = copy(self)
        one.for_groups = self.for_groups[index : index + 1]
        one.for_values = self.for_values[index : index + 1]
        return one


def generators(states: States) -> Iterator[Generator]:
    """Yield one generator, set to each state in turn. `states` is not advanced."""
    rng = Generator(SFC64(0))
    for state in states:
        rng.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": state},
            "has_uint32": 0,
            "uinteger": 0,
        }
        yield rng
