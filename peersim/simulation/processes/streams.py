"""The random streams of a batch of replications, and standard normal draws from them.

Each replication has streams of its own, so it is the same whichever worker draws it and whatever
is drawn with it.

The normal draws are those of NumPy's `Generator(SFC64).standard_normal`, to rounding:
Doty-Humphrey's SFC64 generator feeds Marsaglia and Tsang's (2000) ziggurat, in one compiled loop.
Calling NumPy would cost several times as much, since it fetches each word through a pointer.
"""

import math
from collections.abc import Iterator
from copy import copy
from typing import Self

import numpy as np
from numpy.random import SFC64, Generator, Philox, SeedSequence
from numpy.typing import NDArray

from peersim.fingerprints import digest
from peersim.model.numerics.compiled import Floats, Ints, compiled, inlined, jittable

States = NDArray[np.uint64]
_State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]

TRIALS = 10  # samples from which a design is judged before it is run
TRIAL_GROUPS = 2000  # in all the trials, which are enough to show a design's levels

_LAYERS = 256
_TAIL = 3.654152885361009  # the edge at which 256 layers of equal area just reach the top
_POSITIONS = 2**52  # across a layer


class Streams:
    """The SFC64 states, (B, 4), of two streams for each replication: for groups, and for values.

    Philox can jump to any place in its output, so replication k's states are simply its words
    8k to 8k + 7. Seeding a new generator each time would cost as much as a small sample.
    """

    def __init__(self, seed: SeedSequence, replications: range) -> None:
        self._seed = seed
        self._replications = replications
        philox = Philox(seed).advance(2 * replications.start)
        words = philox.random_raw((len(replications), 2, 4))
        self.for_groups, self.for_values = words.transpose(1, 0, 2).copy()

    @classmethod
    def of_trial(cls, trial: int) -> Self:
        """The streams of one trial sample, which are the same in every run."""
        return cls(SeedSequence(0), range(trial, trial + 1))

    def __len__(self) -> int:
        return len(self.for_groups)

    def named(self, name: str) -> "Streams":
        """Other streams for the same replications, which are independent for each name."""
        key = (*self._seed.spawn_key, int(digest(name)[:32], 16))
        return Streams(SeedSequence(self._seed.entropy, spawn_key=key), self._replications)

    def only(self, index: int) -> Self:
        """The streams of one replication."""
        one = copy(self)
        one._replications = self._replications[index : index + 1]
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


def _ziggurat() -> tuple[Floats, Floats, Floats]:
    """Return each layer's width, the part of it that is wholly under exp(−x²/2), and its floor.

    Layer 0 is the base, stretched to stand for the tail too. The rest run from the top downwards.
    """
    widths = np.full(_LAYERS, _TAIL)
    floors = np.ones(_LAYERS)
    floors[-1] = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * floors[-1] + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    for layer in range(_LAYERS - 2, 0, -1):
        floors[layer] = floors[layer + 1] + area / widths[layer + 1]
        widths[layer] = math.sqrt(-2 * math.log(floors[layer]))
    widths[0] = area / floors[-1]
    return widths, np.r_[_TAIL, 0, widths[1:-1]], floors


_WIDTHS, _COVERED, _FLOORS = _ziggurat()
_STEPS = np.r_[_WIDTHS, -_WIDTHS] / _POSITIONS  # by sign and layer
_SAFE_POSITIONS = (_COVERED / _WIDTHS * _POSITIONS).astype(np.int64)


@compiled
def _next_word(state: _State) -> tuple[np.uint64, _State]:
    a, b, c, counter = state
    word = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    state = b ^ (b >> np.uint64(11)), c * np.uint64(9), rotated + word, counter + np.uint64(1)
    return word, state


@compiled
def _next_uniform(state: _State) -> tuple[float, _State]:
    word, state = _next_word(state)
    return float(word >> np.uint64(11)) / 2**53, state


@compiled
def _at_edge(x: float, layer: int, position: int, state: _State) -> tuple[float, _State]:
    """Settle the one point in 70 that may be outside the density. NaN rejects it."""
    if layer > 0:
        share, state = _next_uniform(state)
        height = _FLOORS[layer] + share * (_FLOORS[layer - 1] - _FLOORS[layer])
        return x if height < math.exp(-x * x / 2) else math.nan, state
    while True:
        first, state = _next_uniform(state)
        second, state = _next_uniform(state)
        beyond = -math.log1p(-first) / _TAIL
        if beyond * beyond < -2 * math.log1p(-second):
            return -_TAIL - beyond if position & 256 else _TAIL + beyond, state


@jittable
@inlined
def _fill(state: _State, out: Floats) -> _State:
    for i in range(len(out)):
        while True:
            # From its lowest bits up, a word holds the layer, the sign and the position.
            word, state = _next_word(state)
            bits = int(np.int64(word))
            layer = bits & (_LAYERS - 1)
            position = (bits >> 9) & (_POSITIONS - 1)
            x = position * _STEPS[bits & (2 * _LAYERS - 1)]
            if position < _SAFE_POSITIONS[layer]:
                break
            x, state = _at_edge(x, layer, position, state)
            if not math.isnan(x):
                break
        out[i] = x
    return state


@compiled
def fill_normal(states: States, columns: Floats, bounds: Ints) -> None:
    """Fill segment b of each of `columns` (K, n) in turn from stream b, and advance its state."""
    for b in range(len(states)):
        state = states[b, 0], states[b, 1], states[b, 2], states[b, 3]
        for column in range(len(columns)):
            state = _fill(state, columns[column, bounds[b] : bounds[b + 1]])
        states[b, 0], states[b, 1], states[b, 2], states[b, 3] = state
