"""Going on with a run whose data or functions an earlier release recorded in another way."""

import hashlib
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from peersim.errors import RunError
from peersim.fingerprints import helpers_and_constants, holds_peersim_code
from peersim.formula import syntax
from peersim.formula.stored_names import term_named
from peersim.plugins import user_functions
from peersim.sample.frames import as_frame, label_columns
from peersim.simulation.config.design import Design
from peersim.simulation.processes import Process, RosterProcess
from peersim.simulation.processes.formula import FormulaProcess
from peersim.simulation.store.differences import config_changes
from peersim.simulation.store.manifest import FINGERPRINT_VERSION, Manifest, warn
from peersim.simulation.store.records import DesignRecord
from peersim.wording import option

_AS_IT_PRINTS = object()


def renew_fingerprints(
    old: Manifest, wanted: Manifest, designs: Sequence[Design], folder: Path
) -> None:
    """Give `old` the new fingerprints of the functions that hold one of peersim's, and warn.

    Those of version 1 cover the bytecode that peersim had then, so they cannot be taken again.
    """
    if old.fingerprint_version >= FINGERPRINT_VERSION:
        return
    records = old.records
    for new, design in zip(wanted.designs, designs, strict=True):
        record = records.get(design.name)
        if record is None:
            continue
        before = record.model_dump()
        codes = {one.code for one in user_functions(design) if holds_peersim_code(one.function)}
        _copy_codes(codes, new.config, record.config)
        helpers, constants = helpers_and_constants(design.functions)
        for digests, things in ((record.helpers, helpers), (record.constants, constants)):
            for name in things:
                if any(map(holds_peersim_code, things[name])):
                    digests.pop(name, None)
        if record.model_dump() != before:
            warn(
                f"{folder} was started by an earlier release, and one of your functions holds one"
                " of peersim's, so an edit of it may go unseen this once. If you have edited it,"
                f" replace the run with {option('overwrite', True)}."
            )


def _copy_codes(codes: set[str], source: Any, target: Any) -> None:
    """Copy these fingerprints from one resolved config to the same places in another."""
    if isinstance(source, list) and isinstance(target, list):
        for pair in zip(source, target, strict=False):
            _copy_codes(codes, *pair)
    elif isinstance(source, dict) and isinstance(target, dict):
        for key in source.keys() & target.keys():
            if key == "code" and isinstance(source[key], str) and source[key] in codes:
                target[key] = source[key]
            _copy_codes(codes, source[key], target[key])


def require_same_reading(old: Manifest, designs: Sequence[Design], folder: Path) -> None:
    """Refuse to add replications to a design that release 0.2 may have read as another."""
    releases = [used.get("peersim", "") for used in (old.versions, *old.earlier_versions)]
    if not any(release.startswith("0.2.") for release in releases):
        return
    records = old.records
    for design in designs:
        record = records.get(design.name)
        if record is None:
            continue
        grows = (design.replications, list(design.groups)) != (record.replications, record.groups)
        feature = (grows or not old.is_complete) and _read_otherwise(design)
        if feature:
            raise RunError(
                f"{folder} was started by peersim 0.2, and '{design.name}' has {feature}. That"
                " release may have read it otherwise, so going on could mix two designs. Choose"
                f" another folder with {option('out')}, or replace the run with"
                f" {option('overwrite', True)}."
            )


def _read_otherwise(design: Design) -> str:
    """What in a design that release read otherwise, if anything."""
    process = design.process
    if not isinstance(process, FormulaProcess):
        return ""
    for formula in (process.formula, *design.own_formulas.values()):
        *_, after_bar = syntax.split(formula)
        if after_bar is not None and len(syntax.pools_in(after_bar)) > 1:
            return "two factors after |"
    for estimator in design.estimators:
        if not estimator.takes_frame and estimator.formula is not None:
            factors = process.viewer(estimator).coding.levels.keys()
            if factors - process.true_model.factor_levels.keys():
                return f"a factor that is only in the formula of '{estimator.name}'"
    return ""


def renew_checksums(old: Manifest, wanted: Manifest, designs: Sequence[Design]) -> None:
    """Give each of the `old` designs whose data are unchanged the checksum that `wanted` has.

    A frame's had another form then. That release also wrote swept columns into a design's name, so
    the name is renewed too.
    """
    candidates = {new.name: (new, one) for new, one in zip(wanted.designs, designs, strict=True)}
    for record in old.designs:
        checksum = _checksum_of(record)
        if checksum is None:
            continue
        choices = [candidates[record.name]] if record.name in candidates else candidates.values()
        for new, design in choices:
            data = record.config["data"] | {"sha256": _checksum_of(new)}
            config = record.config | {"name": new.name, "data": data}
            if new.family != record.family or data["sha256"] == checksum:
                continue
            if new.name != record.name and any(config_changes(config, new.config, new.chosen)):
                continue
            # The old checksum missed the order of the levels.
            if _has_same_levels(record, new) and _had_checksum(design.process, checksum):
                record.name = new.name
                record.config = config
                break


def _checksum_of(record: DesignRecord) -> str | None:
    return record.config.get("data", {}).get("sha256")


def _has_same_levels(old: DesignRecord, new: DesignRecord) -> bool:
    """Whether the parameters that `old` names after a level or a category are in the same order."""
    named = [name for name in old.truth if term_named(name).has_levels]
    return named == [name for name in new.truth if name in named]


def _had_checksum(process: Process, checksum: str) -> bool:
    """Whether peersim 0.2 may have given the process's frame this checksum."""
    if not isinstance(process, RosterProcess) or process.data_file:
        return False
    labels = label_columns(process.example.formula, process.roles, process.dataset)
    return checksum in _earlier_checksums(as_frame(process.data, process.dataset, labels))


def _earlier_checksums(frame: pd.DataFrame) -> Iterator[str]:
    """Yield the checksums that peersim 0.2 may have given the frame, from pandas' own hashes.

    Versions of pandas differ in what missing text becomes, and in the unit of dates.
    """
    names = repr(list(frame.columns)).encode()
    for gap, unit in product([None, "nan", "None", _AS_IT_PRINTS], [None, "ns", "us", "s"]):
        columns = {name: _as_hashed(column, gap, unit) for name, column in frame.items()}
        try:
            rows = pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()
        except (TypeError, NotImplementedError):  # That release could not run on such a frame.
            return
        yield hashlib.sha256(names + rows.tobytes()).hexdigest()


def _as_hashed(column: pd.Series, gap: object, unit: str | None) -> pd.Series:
    if unit and types.is_datetime64_any_dtype(column):
        return column.dt.as_unit(unit)
    # No version of pandas made pd.NA into text, in a column of the type "string".
    marks_gaps_by_nan = getattr(column.dtype, "na_value", None) is np.nan
    is_text = isinstance(column.dtype, pd.StringDtype) and marks_gaps_by_nan
    if not (is_text or types.is_object_dtype(column)):
        return column
    text = pd.Series([str(cell) for cell in column], dtype=object)
    return text if gap is _AS_IT_PRINTS else text.mask(column.isna(), gap)
