"""A manifest that was edited by hand either still serves, or is called damaged."""

import copy
import json
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

import peersim
from peersim import PeersimError, RunError

DATA = Path(__file__).parents[1] / "data"
ABSENT = object()

pytestmark = pytest.mark.filterwarnings("ignore::peersim.PeersimWarning")


def paths(data, above=()):
    """Those of every key, at any depth. Of a list, the first entry stands for all."""
    keys = data if isinstance(data, dict) else range(min(len(data), 1))
    for key in keys:
        yield (*above, key)
        if isinstance(data[key], dict | list):
            yield from paths(data[key], (*above, key))


def edited(data, path, value):
    data = inner = copy.deepcopy(data)
    for key in path[:-1]:
        inner = inner[key]
    if value is ABSENT:
        del inner[path[-1]]
    else:
        inner[path[-1]] = value
    return data


@pytest.mark.slow
@pytest.mark.parametrize("value", [ABSENT, None, "x", {}])
@pytest.mark.parametrize("name", ["fixed", "field"])
def test_no_edit_gives_a_traceback(run_here, tmp_path, name, value):
    config = shutil.copytree(DATA / "run_v2_configs", tmp_path / "configs") / f"{name}.yaml"
    run_here(config, replications=2, out=(out := tmp_path / "out"))
    manifest = json.loads((out / "manifest.json").read_bytes())
    damaged = 0
    for path in paths(manifest):
        (out / "manifest.json").write_text(json.dumps(edited(manifest, path, value)))
        try:
            study = peersim.load(out)
        except RunError as error:
            damaged += "is damaged" in str(error)
            continue
        for use in (study.table, study.failures, lambda: peersim.simulate(out)):
            with suppress(PeersimError):
                use()
    assert damaged > 10


def test_a_design_without_its_true_lambda_is_damaged(small, run_here, tmp_path):
    run_here(small, out=tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_bytes())
    (tmp_path / "manifest.json").write_text(
        json.dumps(edited(manifest, ("designs", 0, "truth"), {}))
    )
    for use in (peersim.load, peersim.simulate, lambda out: run_here(small, out=out)):
        with pytest.raises(RunError, match="is damaged"):
            use(tmp_path)
