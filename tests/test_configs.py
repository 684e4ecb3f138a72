"""The experiment files of the repository."""

from pathlib import Path

import pytest

import peersim

ROOT = Path(__file__).parents[1]
FILES = sorted([*ROOT.glob("experiments/*.yaml"), *ROOT.glob("configs/examples/*.yaml")])


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_an_experiment_file_loads(path):
    designs = peersim.Experiment.load(path).designs
    assert all(name.startswith(path.stem) for name in designs)
