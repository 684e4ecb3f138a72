"""The part of benchmark.py that times what users wait for on their own data: Project STAR's."""

import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd
from common import IMPORTS, Row, command_seconds, over
from project_star import star_classes

import peersim

FORMULA = "math ~ girl + peer(girl) + small | school"
REPLICATIONS = 500
PAIRS = 5


def replication(pupils: pd.DataFrame) -> Row:
    """In processor time. A replication has a draw for each pupil and for each class."""
    design = {
        "data": pupils,
        "formula": FORMULA,
        "group": "classroom",
        "category": "small",
        "lambda": 0.3,
        "beta": {"girl": 0.2, "peer(girl)": 0.3, "small": 0.15},
        "group_effect": {"variance": 0.05},
        "estimators": [{"method": "qmle", "tests": "robust_lr"}],
    }
    rng = np.random.Generator(np.random.SFC64(0))
    draws = np.empty(len(pupils) + pupils["classroom"].nunique())
    peersim.run(design, replications=2000, jobs=1, progress=False)  # A long job compiles.
    pairs = []
    for _ in range(PAIRS):
        started = time.process_time()
        peersim.run(design, replications=REPLICATIONS, jobs=1, progress=False)
        between = time.process_time()
        for _ in range(10 * REPLICATIONS):
            rng.standard_normal(out=draws)
        pairs.append((between - started, (time.process_time() - between) / 10))
    ours, numpys = 1000 * np.median(pairs, axis=0) / REPLICATIONS
    title = "A replication with the robust ratio, over NumPy's draws"
    return title, f"{ours / numpys:.1f}", f"{ours:.2f} ms, {numpys:.3f} ms"


def commands(pupils: pd.DataFrame) -> Iterator[Row]:
    """Whole commands, each beside an import of what any such command needs."""
    imports = []
    times = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        data = f"{folder}/star.csv"
        pupils.to_csv(data, index=False)
        fit = ("-m", "peersim", "fit", data, FORMULA, "--group", "classroom", "--category", "small")
        command_seconds(*fit, "--format", "json")  # It may compile.
        for _ in range(PAIRS):
            for format in ("text", "json"):
                imports.append(command_seconds(*IMPORTS))
                times[f"`peersim fit` in {format}"].append(
                    command_seconds(*fit, "--format", format)
                )
        for trial, replications in enumerate(["200", "200", "200", "2000"]):
            cache = f"{folder}/cache{trial}"
            first = command_seconds(*fit, "--check", replications, NUMBA_CACHE_DIR=cache)
            times[f"A first `--check {replications}`, with nothing compiled"].append(first)
            imports.append(command_seconds(*IMPORTS))
    for title, own in times.items():
        yield over(f"{title}, over the imports", np.median(own), np.median(imports))


def measure() -> Iterator[Row]:
    pupils = star_classes()
    yield replication(pupils)
    yield from commands(pupils)
