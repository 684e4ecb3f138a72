"""How a design differs from a stored one, in what would change its replications."""

import json
from collections.abc import Iterator
from typing import Any

from peersim.simulation.store.records import EXTENT, DesignRecord
from peersim.wording import named


def conflicts(old: DesignRecord, new: DesignRecord) -> Iterator[str]:
    """Say why `new` cannot keep every replication of `old`."""
    changes = list(config_changes(old.config, new.config, new.chosen))
    if not changes:
        for name in edited_names(old.helpers, new.helpers):
            yield f"the function '{name}' has changed"
        for name, null in new.stored_nulls.items():
            tested = old.stored_nulls.get(name, null)
            if tested != null:
                yield f"'{name}' tested λ = {tested:g}, and its true λ is now {null:g}"
    for key, before, after in changes:
        if key.endswith(".code"):
            yield f"the function of '{key.removesuffix('.code')}' has changed"
        elif key == "data.sha256":
            # A frame's checksum is of the columns in use, and other keys may have changed those.
            if old.data_file or len(changes) == 1:
                yield "the data have changed"
        elif key == "data.resampled":
            yield f"the groups were {'resampled' if before == 'true' else 'kept as they are'}"
        else:
            yield f"{named(key)} was {before:.200} and is now {after:.200}"
    if new.replications < old.replications:
        setting = named("replications")
        yield f"{setting} was {old.replications} and cannot fall to {new.replications}"
    if not set(old.groups) <= set(new.groups):
        yield f"{named('groups')} was {old.groups}, which {new.groups} does not include"


def edited_names(old: dict[str, str], new: dict[str, str]) -> list[str]:
    """The names whose digests differ.

    A name on one side alone is no edit: a cache may have filled, or a module been installed.
    """
    return [name for name in old if new.get(name, old[name]) != old[name]]


def config_changes(
    stored: Any, wanted: Any, chosen: Any, key: str = ""
) -> Iterator[tuple[str, str, str]]:
    """Yield each key that differs between two resolved configs, other than in extent.

    `chosen` is `wanted` less its defaults. A key that was added to peersim after `stored` was
    written is no difference while it is at its default. Nor are `nulls` and an estimator's
    `truth`, which bear on the draws only through `stored_nulls`.
    """
    if key in (*EXTENT, "nulls") or stored == wanted:
        return
    if key == "estimators":
        old, new = ([one["label"] or one["method"] for one in side] for side in (stored, wanted))
        if old != new:
            yield key, json.dumps(old), json.dumps(new)
            return
        chosen = dict(zip(new, chosen, strict=True))
        stored = dict(zip(old, map(_without_truth, stored), strict=True))
        wanted = dict(zip(new, map(_without_truth, wanted), strict=True))
    if isinstance(stored, dict) and isinstance(wanted, dict) and stored.keys() <= wanted.keys():
        chosen = chosen or {}
        for inner in wanted:
            if inner in stored or inner in chosen:
                values = stored.get(inner), wanted[inner], chosen.get(inner)
                yield from config_changes(*values, f"{key}.{inner}".lstrip("."))
    else:
        yield key, json.dumps(stored), json.dumps(wanted)


def _without_truth(estimator: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in estimator.items() if key != "truth"}
