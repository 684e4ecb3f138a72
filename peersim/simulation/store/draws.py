"""What is kept of one estimator's replications."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from peersim.estimators.estimates import Estimates, Flag
from peersim.estimators.returned import Returned
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.output.numbers import some_of
from peersim.parameters import PEER_EFFECT


@dataclass(frozen=True, eq=False)
class Draws:
    replications: Ints  # (n,) numbered from 0
    names: tuple[str, ...]  # (P,)
    params: Floats  # (n, P), NaN for a failure
    std_errors: Floats  # (n, P), NaN where undefined
    flags: np.ndarray  # (n, P) of Flag
    pvalues: dict[str, Floats] = field(default_factory=dict)  # (n,) by test
    messages: dict[int, str] = field(default_factory=dict)  # why a replication failed
    df: Floats | None = None  # (n, P) as in `Estimates`, or None if every Wald test is the normal's

    @classmethod
    def of(cls, estimates: Estimates, replications: Ints) -> Self:
        failed = np.isnan(estimates.params)
        nothing = failed.all(axis=1)
        return cls(
            replications,
            estimates.names,
            estimates.params,
            np.where(failed, np.nan, estimates.std_errors),
            np.where(failed, 0, estimates.flags),
            {
                name: np.where(nothing, np.nan, test.pvalue)
                for name, test in estimates.tests.items()
            },
            {
                int(replications[b]): estimates.why_failed(b)
                for b in np.flatnonzero(failed.any(axis=1)).tolist()
            },
            _unless_normal(np.where(failed, np.inf, estimates.df)),
        )

    @classmethod
    def one(cls, replication: int, found: Returned) -> Self:
        """From what a user's function gave."""
        missing = ", ".join(found.lacking)
        messages = {replication: f"it gave no finite estimate of {missing}"} if missing else {}
        is_flagged = ~np.isnan(found.params) & (not found.has_converged)
        return cls(
            np.array([replication]),
            found.names,
            found.params,
            found.std_errors,
            np.where(is_flagged, Flag.NOT_CONVERGED, 0).astype(np.uint8),
            messages=messages,
            df=_unless_normal(found.df),
        )

    @classmethod
    def failed(cls, replication: int, message: str) -> Self:
        empty = np.empty((1, 0))
        flags = empty.astype(np.uint8)
        return cls(np.array([replication]), (), empty, empty, flags, {}, {replication: message})

    @property
    def tested_name(self) -> str:
        """The parameter with which the tests' p-values are listed: λ, or else the first."""
        return PEER_EFFECT.name if PEER_EFFECT.name in self.names else self.names[0]

    def renamed(self, new_names: Mapping[str, str]) -> Self:
        return replace(self, names=tuple(new_names.get(name, name) for name in self.names))

    def without(self, names: Sequence[str]) -> Self:
        """With no estimate of these parameters, as the samples do not identify them."""
        if not names:
            return self
        is_lacking = np.isin(self.names, names)
        message = (
            f"there is no estimate of {some_of(names)}: the sample lacks a level or a category, or"
            " these terms are collinear in it"
        )
        return replace(
            self,
            params=np.where(is_lacking, np.nan, self.params),
            std_errors=np.where(is_lacking, np.nan, self.std_errors),
            flags=np.where(is_lacking, 0, self.flags),
            messages=dict.fromkeys(self.replications.tolist(), message) | self.messages,
        )

    def only(self, rows: Bools) -> "Draws":
        """These of the replications."""
        arrays = self.params[rows], self.std_errors[rows], self.flags[rows]
        pvalues = {test: values[rows] for test, values in self.pvalues.items()}
        df = None if self.df is None else self.df[rows]
        dropped = set(self.replications[~rows].tolist())
        messages = {k: message for k, message in self.messages.items() if k not in dropped}
        return Draws(self.replications[rows], self.names, *arrays, pvalues, messages, df)

    def named(self) -> "Draws":
        """With λ as its parameter if it has none, so that failing every time still shows."""
        if self.names:
            return self
        nothing = np.full((len(self.replications), 1), np.nan)
        flags = np.zeros(nothing.shape, dtype=np.uint8)
        names = (PEER_EFFECT.name,)
        return replace(self, names=names, params=nothing, std_errors=nothing, flags=flags)

    @classmethod
    def join(cls, parts: Sequence["Draws"]) -> Self:
        """Stack replications in order. A parameter or test that a part lacks is NaN there."""
        fullest_first = sorted(parts, key=lambda part: len(part.names), reverse=True)
        names = tuple(dict.fromkeys(name for part in fullest_first for name in part.names))
        replications = np.sort(np.concatenate([part.replications for part in parts]))
        shape = len(replications), len(names)
        joined = cls(
            replications,
            names,
            np.full(shape, np.nan),
            np.full(shape, np.nan),
            np.zeros(shape, dtype=np.uint8),
            df=np.full(shape, np.inf) if any(part.df is not None for part in parts) else None,
        )
        for part in parts:
            rows = np.searchsorted(replications, part.replications)
            block = np.ix_(rows, np.array([names.index(name) for name in part.names], dtype=int))
            joined.params[block] = part.params
            joined.std_errors[block] = part.std_errors
            joined.flags[block] = part.flags
            if joined.df is not None and part.df is not None:
                joined.df[block] = part.df
            for test, values in part.pvalues.items():
                if test not in joined.pvalues:
                    joined.pvalues[test] = np.full(len(replications), np.nan)
                joined.pvalues[test][rows] = values
            joined.messages.update(part.messages)
        return joined

    def failures(self) -> dict[int, str]:
        """Why each replication that lacks an estimate does, in order."""
        lacking = self.replications[np.isnan(self.named().params).any(axis=1)]
        unexplained = "it left out a parameter that it gave in other replications"
        return {k: self.messages.get(k, unexplained) for k in lacking.tolist()}


def _unless_normal(df: Floats) -> Floats | None:
    return None if np.isinf(df).all() else df
