"""What other designs and stored intervals cost, against the paper's design and its tests."""

import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import Row, paper_design

import peersim

PAIRS = 7
Keys = dict[str, Any]

PAPERS = paper_design("small_distinct", groups=400, replications=2500, estimators="qmle")
MODEL = {
    "formula": "y ~ x1 + peer(x2) + x3",
    "beta": dict.fromkeys(["Intercept", "x1", "peer(x2)", "x3"], 1),
    **{key: PAPERS[key] for key in ("lambda", "replications")},
}
VARIABLES = MODEL | {
    "variables": {"x1": "normal", "x2": "normal", "x3": {"per": "group"}},
    **{key: PAPERS[key] for key in ("groups", "group_size")},
}
REFITS = [  # the rows of the cautious interval in that model
    {},
    {"formula": f"{MODEL['formula']} + peer(x1) + x2"},
    {"formula": f"{MODEL['formula']} + log(group_size())"},
    {"error_variance": "size"},
    {"group_variance": "size"},
    {"formula": f"{MODEL['formula']} + group_mean(x1) + group_mean(x2)"},
]


def with_qmles(design: Keys, *options: Keys) -> Keys:
    qmles = [{"method": "qmle", "label": str(i), **own} for i, own in enumerate(options)]
    return design | {"estimators": qmles}


def over(title: str, design: Keys, other: Keys) -> Row:
    """The median ratio of processor times, in pairs. The first pair compiles."""

    def seconds(keys: Keys) -> float:
        started = time.process_time()
        peersim.run(keys, jobs=1, progress=False)
        return time.process_time() - started

    times = np.array([(seconds(design), seconds(other)) for _ in range(1 + PAIRS)][1:])
    top, bottom = np.median(times, axis=0)
    return title, f"{np.median(times[:, 0] / times[:, 1]):.2f}", f"{top:.2f} s, {bottom:.2f} s"


def peak_megabytes(design: Keys, replications: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        tracemalloc.start()
        peersim.run(design, replications=replications, out=folder, jobs=1, progress=False)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    return peak / 1e6


def measure() -> Iterator[Row]:
    roster = MODEL | {"data": peersim.simulate(PAPERS), "group": "group"}
    yield over("A fixed roster over the paper's design", roster, PAPERS)
    yield over("`variables` over the paper's design", VARIABLES, PAPERS)
    own_formula = with_qmles(VARIABLES, {"formula": "y ~ x2 + peer(x1) + x3"})
    yield over("The same, for an estimator's own formula", own_formula, PAPERS)

    interval = {"intervals": ["lr"], "tests": []}
    lr_test = with_qmles(PAPERS, {"tests": ["robust_lr"]})
    yield over("`intervals: [lr]` over `tests: [robust_lr]`", with_qmles(PAPERS, interval), lr_test)
    cautious = with_qmles(VARIABLES, {"intervals": ["cautious"], "tests": []})
    refits = with_qmles(VARIABLES, *(refit | interval for refit in REFITS))
    yield over("`cautious` over its refits as estimators", cautious, refits)

    few, many = (peak_megabytes(cautious, replications) for replications in (2500, 25_000))
    sizes = f"{few:.0f} MB, {many:.0f} MB"
    yield "Its memory at 10 times the replications", f"{many / few:.2f}", sizes
