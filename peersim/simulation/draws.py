"""What is kept of the estimators' replications, in memory and as a chunk's NumPy archive.

docs/store.md gives the archive's format.
"""

import io
import json
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from peersim.estimators.estimates import Estimates, Flag
from peersim.estimators.function import Returned
from peersim.inference.sets import ConfidenceSets, SetsByName
from peersim.model.numerics.compiled import Bools, Floats, Ints
from peersim.output.numbers import some_of
from peersim.parameters import PEER_EFFECT
from peersim.plugins import printable


@dataclass(frozen=True, eq=False)
class Draws:
    """One estimator's results for P parameters in n replications."""

    replications: Ints  # (n,) numbered from 0
    names: tuple[str, ...]  # (P,)
    params: Floats  # (n, P), NaN for a failure
    std_errors: Floats  # (n, P), NaN where undefined
    flags: np.ndarray  # (n, P) of Flag
    pvalues: dict[str, Floats] = field(default_factory=dict)  # (n,) by test
    messages: dict[int, str] = field(default_factory=dict)  # why a replication failed
    df: Floats | None = None  # (n, P) as in `Estimates`, or None if every Wald test is the normal's
    intervals: SetsByName = field(default_factory=dict)  # n sets by interval, then by parameter

    @classmethod
    def of(cls, estimates: Estimates, replications: Ints) -> Self:
        failed = np.isnan(estimates.params)
        nothing = failed.all(axis=1)
        tests = estimates.tests
        incomplete = np.flatnonzero(failed.any(axis=1)).tolist()
        return cls(
            replications,
            estimates.names,
            estimates.params,
            np.where(failed, np.nan, estimates.std_errors),
            np.where(failed, 0, estimates.flags),
            {name: np.where(nothing, np.nan, test.pvalue) for name, test in tests.items()},
            {int(replications[b]): estimates.why_failed(b) for b in incomplete},
            _unless_normal(np.where(failed, np.inf, estimates.df)),
        )

    @classmethod
    def one(cls, replication: int, found: Returned) -> Self:
        """Keep what a user's function returned in one replication."""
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
    def blank(cls, replications: Ints, names: tuple[str, ...]) -> Self:
        """Draws in which nothing has an estimate."""
        nothing = np.full((len(replications), len(names)), np.nan)
        return cls(replications, names, nothing, nothing.copy(), np.zeros(nothing.shape, np.uint8))

    @classmethod
    def failed(cls, replication: int, message: str) -> Self:
        return replace(cls.blank(np.array([replication]), ()), messages={replication: message})

    @cached_property
    def at_edge(self) -> Bools:
        """Whether each estimate is on a bound, or at the limit of its domain. Shape (n, P)."""
        return self.flags & (Flag.ON_BOUND | Flag.AT_LIMIT) > 0

    def pvalues_of(self, name: str, tested_terms: Mapping[str, str]) -> dict[str, Floats]:
        """The p-values that are listed with a parameter.

        `tested_terms` has the parameter of each test of terms. Other tests go with λ, or else with
        the first parameter.
        """
        main = PEER_EFFECT.name if PEER_EFFECT.name in self.names else self.names[0]
        pvalues = self.pvalues.items()
        return {test: own for test, own in pvalues if tested_terms.get(test, main) == name}

    def renamed(self, new_names: Mapping[str, str]) -> Self:
        intervals = {
            interval: {new_names.get(name, name): sets for name, sets in own.items()}
            for interval, own in self.intervals.items()
        }
        names = tuple(new_names.get(name, name) for name in self.names)
        return replace(self, names=names, intervals=intervals)

    def without(self, names: Sequence[str]) -> Self:
        """Blank the estimates of these parameters, which the samples do not identify."""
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
            intervals=self._with_each_set(
                lambda name, sets: ConfidenceSets.undefined(len(sets)) if name in names else sets
            ),
        )

    def only(self, rows: Bools) -> "Draws":
        """Keep the replications that `rows` marks."""
        arrays = self.params[rows], self.std_errors[rows], self.flags[rows]
        pvalues = {test: values[rows] for test, values in self.pvalues.items()}
        df = None if self.df is None else self.df[rows]
        dropped = set(self.replications[~rows].tolist())
        messages = {k: message for k, message in self.messages.items() if k not in dropped}
        intervals = self._with_each_set(lambda name, sets: sets.take(rows))
        return Draws(self.replications[rows], self.names, *arrays, pvalues, messages, df, intervals)

    def _with_each_set(self, change: Callable[[str, ConfidenceSets], ConfidenceSets]) -> SetsByName:
        """The intervals after a `change`, which is given a parameter's name and its sets."""
        return {
            interval: {name: change(name, sets) for name, sets in own.items()}
            for interval, own in self.intervals.items()
        }

    def named(self) -> "Draws":
        """Add λ if there is no parameter, so that an estimator that always fails still shows."""
        if self.names:
            return self
        blank = Draws.blank(self.replications, (PEER_EFFECT.name,))
        return replace(blank, pvalues=self.pvalues, messages=self.messages)

    @classmethod
    def join(cls, parts: Sequence["Draws"]) -> Self:
        """Stack replications in order. What a part lacks is NaN there, or undefined."""
        fullest_first = sorted(parts, key=lambda part: len(part.names), reverse=True)
        names = tuple(dict.fromkeys(name for part in fullest_first for name in part.names))
        replications = np.sort(np.concatenate([part.replications for part in parts]))
        joined = cls.blank(replications, names)
        if any(part.df is not None for part in parts):
            joined = replace(joined, df=np.full(joined.params.shape, np.inf))
        sets: dict[tuple[str, str], list[tuple[Ints, ConfidenceSets]]] = {}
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
            for interval, own in part.intervals.items():
                for name, found in own.items():
                    sets.setdefault((interval, name), []).append((rows, found))
            joined.messages.update(part.messages)
        for (interval, name), found_in_parts in sets.items():
            placed = ConfidenceSets.placed(len(replications), found_in_parts)
            joined.intervals.setdefault(interval, {})[name] = placed
        return joined

    def failures(self) -> dict[int, str]:
        """Why each replication that lacks an estimate does, in order."""
        lacking = self.replications[np.isnan(self.named().params).any(axis=1)]
        unexplained = "it left out a parameter that it gave in other replications"
        return {k: self.messages.get(k, unexplained) for k in lacking.tolist()}


def _unless_normal(df: Floats) -> Floats | None:
    return None if np.isinf(df).all() else df


DrawsByEstimator = dict[str, Draws]


def join(parts: Sequence[DrawsByEstimator]) -> DrawsByEstimator:
    """Stack each estimator's replications."""
    return {name: Draws.join([part[name] for part in parts]) for name in parts[0]}


def encode(outcome: DrawsByEstimator, address: str) -> bytes:
    """`address` is the file's own path in the store, by which a misplaced copy is known."""
    index = []
    arrays: dict[str, Any] = {}
    for i, (name, draws) in enumerate(outcome.items()):
        entry: dict[str, Any] = {"estimator": name, "parameters": draws.names}
        entry["tests"] = list(draws.pvalues)
        entry["failures"] = draws.messages
        pvalues = np.reshape(list(draws.pvalues.values()), (-1, len(draws.params))).T
        arrays[f"values_{i}"] = np.hstack([draws.params, draws.std_errors, pvalues])
        arrays[f"flags_{i}"] = draws.flags
        if draws.df is not None:
            arrays[f"df_{i}"] = draws.df
        if draws.intervals:
            entry["intervals"], arrays[f"ends_{i}"] = _encode_sets(draws.intervals)
        index.append(entry)
    header = json.dumps({"address": address, "estimators": index}).encode()
    buffer = io.BytesIO()
    np.savez(buffer, header=np.frombuffer(header, dtype=np.uint8), **arrays)
    return buffer.getvalue()


def _encode_sets(intervals: SetsByName) -> tuple[list[tuple[str, str, int]], Floats]:
    """Each interval and parameter with its most pieces, and all their ends (n, pieces, 2)."""
    listed = [(interval, name) for interval, own in intervals.items() for name in own]
    ends = [intervals[interval][name].ends for interval, name in listed]
    index = [(*names, own.shape[1]) for names, own in zip(listed, ends, strict=True)]
    return index, np.concatenate(ends, axis=1)


def _decode_sets(index: list[tuple[str, str, int]], ends: Floats, count: int) -> SetsByName:
    intervals: SetsByName = {}
    for interval, name, pieces in index:
        own, ends = np.split(ends, [pieces], axis=1)
        intervals.setdefault(interval, {})[name] = ConfidenceSets(own.reshape(count, pieces, 2))
    return intervals


def decode(content: bytes, address: str, replications: range) -> DrawsByEstimator | None:
    """Return the results, or None if the file is damaged or is another chunk's."""
    try:
        arrays = {}
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for name in archive.namelist():
                member = io.BytesIO(archive.read(name))  # Reading it whole checks its CRC.
                arrays[name.removesuffix(".npy")] = np.load(member, allow_pickle=False)
        header = json.loads(arrays["header"].tobytes())
        outcome = {}
        for i, entry in enumerate(header["estimators"]):
            width = len(entry["parameters"])
            params, errors, pvalues = np.split(arrays[f"values_{i}"], [width, 2 * width], axis=1)
            outcome[entry["estimator"]] = Draws(
                np.array(replications),
                tuple(entry["parameters"]),
                params,
                errors,
                arrays[f"flags_{i}"].reshape(len(replications), width),
                dict(zip(entry["tests"], pvalues.T, strict=True)),
                {int(k): printable(text) for k, text in entry["failures"].items()},
                arrays[f"df_{i}"].reshape(params.shape) if f"df_{i}" in arrays else None,
                _decode_sets(entry["intervals"], arrays[f"ends_{i}"], len(replications))
                if "intervals" in entry
                else {},
            )
        return outcome if header["address"] == address else None
    except MemoryError:
        raise
    except Exception:  # Damage shows as almost any error of zipfile, NumPy or json.
        return None
