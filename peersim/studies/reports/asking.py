"""Where specs come from: an experiment, which is checked before its run, a manifest, or a file."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from peersim.errors import ConfigError, PeersimError, suggest
from peersim.simulation.config.design import Design, standard_keys
from peersim.simulation.config.document import Document, from_file
from peersim.simulation.config.trials import reported_names
from peersim.simulation.store.manifest import StoredReports
from peersim.simulation.store.records import DesignRecord
from peersim.studies.reports.selection import PlannedParameters, require_showable
from peersim.studies.reports.specs import Reports, Spec


def of_experiment(
    document: Document, designs: Sequence[Design], *, regrouped: bool = False
) -> Reports:
    """Check an experiment's tables and plots against its designs, before any work.

    `regrouped` says that other numbers of groups were put in the place of its own.
    """
    reports = Reports.of(document, [design.name for design in designs])
    if not reports.specs:
        return reports
    records = [DesignRecord.of(design) for design in designs]
    parameters = _planned_parameters(designs, records)
    check = partial(require_showable, designs=records, parameters=parameters, regrouped=regrouped)
    return reports._replace(
        tables=[check(spec) for spec in reports.tables],
        plots=[check(spec) for spec in reports.plots],
    )


def _planned_parameters(
    designs: Sequence[Design], records: Sequence[DesignRecord]
) -> PlannedParameters:
    """Fit a trial sample for each estimator, once for all designs that have the same terms."""
    tried: dict[str, list[str] | None] = {}
    planned = {}
    for design, record in zip(designs, records, strict=True):
        for estimator in design.estimators:
            terms = [record.config.get(key) for key in ("formula", "pools", "variables", "data")]
            key = json.dumps([estimator.resolved(), list(record.truth), terms])
            if key not in tried:
                tried[key] = None
                if not estimator.takes_frame:
                    with suppress(PeersimError):  # The run counts such failures.
                        tried[key] = reported_names(design.process, estimator)
            planned[design.name, estimator.name] = tried[key]
    return planned


def to_store(asked: Sequence[Reports]) -> list[StoredReports]:
    return [
        StoredReports(
            designs=list(one.designs),
            tables=[spec.resolved(defaults=False) for spec in one.tables],
            plots=[spec.resolved(defaults=False) for spec in one.plots],
        )
        for one in asked
        if one.specs
    ]


def from_store(stored: Sequence[StoredReports], source: str) -> list[Reports]:
    return [Reports.of(Document(source, one.model_dump()), one.designs) for one in stored]


def by_keywords(
    kind: type[Spec], keys: Mapping[str, Any], asked: Sequence[Reports], designs: Iterable[str]
) -> Reports:
    """One table or plot of all the designs. A name alone picks one of those that were `asked`."""
    if keys.keys() != {"name"}:
        return Reports.of_one(kind.of(keys), list(designs))
    named = {
        spec.name: Reports.of_one(spec, one.designs)
        for one in asked
        for spec in one.specs
        if spec.name and isinstance(spec, kind)
    }
    name = str(keys["name"])
    if name not in named:
        advice = suggest(name, named) if named else f"Give the {kind.noun}'s other keys as well."
        raise ConfigError(f"The run has no {kind.noun} named '{name:.60}'. {advice}")
    return named[name]


def in_file(path: Path, key: str, records: Sequence[DesignRecord]) -> Reports:
    """Read a file that has `key`. An experiment of the run keeps to its own designs."""
    document = from_file(path, expected=f"the key '{key}'")
    keys = standard_keys(document.data)
    if not keys.get(key):
        raise ConfigError(f"{path}: there is nothing under the key '{key}'.")
    is_experiment = bool(keys.keys() - {"tables", "plots"})
    family = str(keys.get("name", path.stem)) if is_experiment else None
    own = [record.name for record in records if record.family == family]
    return Reports.of(document, own or [record.name for record in records])
