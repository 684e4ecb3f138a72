"""Confidence sets for a batch, and how the searches for their ends share each pass over it."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from peersim.model.numerics.compiled import Bools, Floats, Ints

Intervals = list[tuple[float, float]]

FUNCTIONS_OWN = "interval"  # the one that a user's function returns
# The labels, for the middle of a sentence, by the names that the key `intervals` takes.
INTERVALS = {
    "wald": "Wald interval",
    "lr": "LR interval",
    "score": "score set",
    "anderson_rubin": "AR interval",
    "cautious": "cautious interval",
    "joint": "joint interval",
    FUNCTIONS_OWN: "function's interval",
}

_EMPTY = (np.inf, -np.inf)  # the one piece of a set that holds nothing


@dataclass(frozen=True, eq=False)
class ConfidenceSets:
    """n sets, each in pieces. One that could not be computed is undefined, and holds nothing."""

    # (n, most pieces, 2) in rising order, padded with NaN. An empty set has the piece (∞, −∞).
    ends: Floats

    @classmethod
    def of(cls, sets: Sequence[Intervals | None]) -> Self:
        """From each set's pieces, or None where it is undefined."""
        found = cls.undefined(len(sets), max((len(one or ()) for one in sets), default=0))
        for ends, pieces in zip(found.ends, sets, strict=True):
            if pieces is not None:
                ends[: len(pieces) or 1] = pieces or _EMPTY
        return found

    @classmethod
    def between(cls, low: Floats, high: Floats) -> Self:
        """Sets of one piece. One is undefined if an end is NaN, or its ends are the wrong way."""
        ends = np.column_stack([low, high])
        return cls(np.where((low <= high)[:, None], ends, np.nan)[:, None])

    @classmethod
    def undefined(cls, count: int, pieces: int = 1) -> Self:
        return cls(np.full((count, max(pieces, 1), 2), np.nan))

    @classmethod
    def placed(cls, count: int, parts: Sequence[tuple[Ints, "ConfidenceSets"]]) -> Self:
        """Put each part in its rows, of `count` in all. The others are undefined."""
        found = cls.undefined(count, max((part.ends.shape[1] for _, part in parts), default=0))
        for rows, part in parts:
            found.ends[rows] = np.nan
            found.ends[rows, : part.ends.shape[1]] = part.ends
        return found

    def __len__(self) -> int:
        return len(self.ends)

    def take(self, rows: Ints | Bools) -> Self:
        return type(self)(self.ends[rows])

    def only_where(self, is_kept: Bools) -> Self:
        """The same sets, with the others undefined."""
        return type(self)(np.where(is_kept[:, None, None], self.ends, np.nan))

    def pieces(self, row: int) -> Intervals | None:
        """One set's pieces, or None if it is undefined."""
        if np.isnan(self.ends[row, 0, 0]):
            return None
        return [(low, high) for low, high in self.ends[row].tolist() if low <= high]

    @property
    def is_defined(self) -> Bools:
        return ~np.isnan(self.ends[:, 0, 0])

    @property
    def lowest(self) -> Floats:
        """Each set's lowest end, or NaN if it is undefined or empty. Shape (n,)."""
        return np.where(self._has_piece, self.ends[:, 0, 0], np.nan)

    @property
    def highest(self) -> Floats:
        """Each set's highest end, or NaN if it is undefined or empty. Shape (n,)."""
        return np.where(self._has_piece, np.fmax.reduce(self.ends[..., 1], axis=1), np.nan)

    @property
    def length(self) -> Floats:
        """From the lowest end to the highest: 0 if empty, and NaN if undefined. Shape (n,)."""
        low, high = self.lowest, self.highest
        return np.subtract(high, low, out=np.where(self.is_defined, 0.0, np.nan), where=low < high)

    @property
    def piece_counts(self) -> Ints:
        """The number of pieces in each set, which is 0 if it is undefined or empty. Shape (n,)."""
        return np.sum(self.ends[..., 0] <= self.ends[..., 1], axis=1)

    def holds(self, value: float) -> Bools:
        """Whether some piece of each set holds the value. Shape (n,)."""
        return np.any((self.ends[..., 0] <= value) & (value <= self.ends[..., 1]), axis=1)

    @property
    def _has_piece(self) -> Bools:
        return self.ends[:, 0, 0] <= self.ends[:, 0, 1]


# Some replications' sets, by the interval's name and then by the parameter's.
SetsByName = dict[str, dict[str, ConfidenceSets]]

_Found = TypeVar("_Found")
# One replication's search. It yields each λ that it wants tried, and is sent what was found there.
Search = Generator[float, Any, _Found]
# Tries one λ in each of some replications, which are in rising order and fewer from call to call.
Trial = Callable[[Ints, Floats], Iterable[Any]]


def search_together(searches: Sequence[Search[Intervals | None]], trial: Trial) -> ConfidenceSets:
    """Run a search for each replication, in step, so that one `trial` serves a step of them all."""
    sets: list[Intervals | None] = [None] * len(searches)
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while True:
        wanted = {}
        for b, answer in answers.items():
            try:
                wanted[b] = searches[b].send(answer)
            except StopIteration as finished:
                sets[b] = finished.value
        if not wanted:
            return ConfidenceSets.of(sets)
        found = trial(np.array(list(wanted)), np.array(list(wanted.values())))
        answers = dict(zip(wanted, found, strict=True))
