"""The part of benchmark.py that times `peersim.fit`."""

import runpy
import tempfile
import time
import tracemalloc
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import project_star
import pyfixest
import statsmodels.api as sm
from common import IMPORTS, ROOT, Row, best_time, command_seconds, over, paper_design
from scipy import optimize

import peersim

DENSE = runpy.run_path(str(ROOT / "tests" / "support" / "dense.py"))
FIRST_FITS = {
    "without pools": "score ~ baseline + peer(baseline) + tutor",
    "with pools and missing outcomes": "score ~ baseline + peer(baseline) + tutor | school",
}
FIRST_RUNS = {
    "First run of 200 replications, of the paper's design": (
        str(ROOT / "configs/paper/small_distinct.yaml"),
        "--groups=100",
    ),
    "The same on a roster with pools, for two QMLEs": (
        str(ROOT / "configs/examples/classes.yaml"),
    ),
}


def leave_out(frame: pd.DataFrame, column: str, group: str) -> pd.Series:
    grouped = frame.groupby(group)[column]
    return (grouped.transform("sum") - frame[column]) / (grouped.transform("size") - 1)


def dense_lambda(frame: pd.DataFrame) -> float:
    """Maximise the likelihood as the paper writes it, with a matrix for each group."""
    groups = DENSE["groups_of"](frame)
    bounds = [(-0.99, 0.99), (0, None), (0.01, None), *[(None, None)] * 4]
    start = [0, 1, 1, 0, 0, 0, 0]
    return optimize.minimize(lambda d: -DENSE["loglik"](d, groups), start, bounds=bounds).x[0]


def mixedlm_lambda(
    frame: pd.DataFrame, y: str, own: list[str], peers: list[str], group: str
) -> float:
    """Fit a random-intercept model to y − λ peer(y), and search over λ."""
    terms = [np.ones(len(frame)), frame[own], *(leave_out(frame, name, group) for name in peers)]
    regressors, lag = np.column_stack(terms), leave_out(frame, y, group)
    m = frame.groupby(group).size().to_numpy()

    def loss(lam: float) -> float:
        with warnings.catch_warnings(action="ignore"):
            fit = sm.MixedLM(frame[y] - lam * lag, regressors, frame[group]).fit(reml=False)
        return -fit.llf - ((m - 1) * np.log1p(lam / (m - 1)) + np.log1p(-lam)).sum()

    return optimize.minimize_scalar(loss, bounds=(-1, 0.99), options={"xatol": 1e-4}).x


def race(title: str, ours: Callable[[], peersim.FitResult], theirs: Callable[[], float]) -> Row:
    seconds, started = best_time(ours, 5), time.perf_counter()
    gap = abs(theirs() - ours().params["lambda"])
    other = time.perf_counter() - started
    return (
        title,
        f"{other / seconds:,.0f}",
        f"{1000 * seconds:.0f} ms, {other:.1f} s; λ differs by {gap:.0e}",
    )


def large_frame(rows: int, *, in_pools: bool) -> pd.DataFrame:
    """Shuffled rows in groups of about ten, with ten covariates.

    With `in_pools`, there is a pool for every 50 rows, a group-level term, and 10% of the outcomes
    are missing.
    """
    rng = np.random.default_rng(0)
    sizes = rng.integers(5, 16, rows // 9)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes)[:rows])
    frame = pd.DataFrame({f"x{i}": rng.standard_normal(rows) for i in range(10)})
    noise = rng.standard_normal(rows) + rng.standard_normal(len(sizes))[group] / 2
    frame = frame.assign(y=frame.sum(axis=1) + noise, group=group)
    if not in_pools:
        return frame
    pool = group * (rows // 50) // (group.max() + 1)
    w, effect = rng.standard_normal((2, len(sizes)))
    y = (frame["y"] + w[group] + effect[pool]).mask(rng.random(rows) < 0.1)
    return frame.assign(y=y, w=w[group], pool=pool)


def peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def summary_seconds(fit: Callable[[], peersim.FitResult]) -> float:
    """Each summary is of a new result, since a result keeps what it has computed."""
    return min(best_time(fit().summary, 1) for _ in range(3))


def large_fits(*, in_pools: bool) -> Iterator[Row]:
    kind = "in pools" if in_pools else "without pools"
    terms = [f"x{i}" for i in range(10)]
    if in_pools:
        formula = f"y ~ {' + '.join(terms)} + peer(x0) + w | pool"
    else:
        formula = f"y ~ {' + '.join(terms[:8])} + peer(x8) + peer(x9)"
    seconds, memory = [], []
    for rows in (1_000_000, 10_000_000):
        frame = large_frame(rows, in_pools=in_pools)
        fit = partial(peersim.fit, formula, frame, group="group")
        seconds.append(best_time(fit, 3 if rows == 1_000_000 else 2))
        memory.append(peak_megabytes(fit))
        if rows > 1_000_000:
            break
        regression = frame[terms].to_numpy(), frame["y"].fillna(0).to_numpy()
        lstsq = best_time(partial(np.linalg.lstsq, *regression), 5)
        yield over(f"1,000,000 rows {kind}: time over `lstsq`'s", seconds[0], lstsq)
        if in_pools:
            ols = partial(pyfixest.feols, f"y ~ {' + '.join(terms)} | pool", frame)
            yield over("The same for pyfixest's plain OLS", best_time(ols, 3), lstsq)
        yield over("The printed summary over the fit", summary_seconds(fit), seconds[0])
    yield over("Time at 10 times the rows", seconds[1], seconds[0])
    sizes = f"{memory[0]:.0f} MB, {memory[1]:,.0f} MB"
    yield "Memory at 10 times the rows", f"{memory[1] / memory[0]:.1f}", sizes


def absorbing() -> Row:
    """Sized like a golf tour's first rounds: 9,000 players in threesomes and pairs, 300 urns."""
    design = paper_design("small_same", group_size={"distribution": "uniform", "low": 2, "high": 3})
    data = peersim.simulate(design | {"pools": {"groups": 12}}, groups=3600)

    def printed(formula: str) -> str:
        return peersim.fit(formula, data, group="group").summary()

    pools = best_time(partial(printed, "y ~ x1 + peer(x1) | pool"), 3)
    dummies = best_time(partial(printed, "y ~ x1 + peer(x1) + C(pool)"), 1)
    return over("Fit and summary with 300 pools absorbed, over dummies", pools, dummies)


def reshuffling() -> Row:
    formula = "math ~ girl + peer(girl) + small | school"
    star = project_star.star_classes()
    fit = partial(peersim.fit, formula, star, group="classroom", estimator="reduced_form")
    seconds = best_time(partial(fit().permutation_test, "peer(girl)", 2000, progress=False), 3)
    one = best_time(fit, 20)
    title = "2,000 reshuffles of Project STAR, over its reduced form"
    return title, f"{seconds / one:.0f}", f"{seconds:.2f} s, {1000 * one:.0f} ms"


def growth() -> Iterator[Row]:
    """Fits with their printed summaries, on 2,000 groups in 250 pools."""
    data = peersim.simulate(paper_design("small_same", pools={"groups": 8}), groups=2000)
    fit = partial(peersim.fit, group="group")

    def with_categories(count: int) -> float:
        frame = data.assign(kind=data["group"] % count)
        formula = "y ~ x1 + peer(x1) | pool"
        return best_time(lambda: fit(formula, frame, category="kind").summary(), 2)

    few = with_categories(3)
    yield over("Fit and summary at 10 times the categories, from 3", with_categories(30), few)
    yield over("The same at 100 categories", with_categories(100), few)

    times = []
    for count in (40, 400):
        frame = data.assign(kind=np.random.default_rng(0).integers(count, size=len(data)))
        two_stage = partial(fit, "y ~ x1 + peer(x1) + C(kind) | pool", frame, estimator="2sls")
        times.append((best_time(two_stage, 2), summary_seconds(two_stage)))
    yield over("2SLS and summary at 10 times the instruments, from 40", *map(sum, times[::-1]))
    yield over("With 400 instruments, the summary over the fit", *times[1][::-1])


def first_use() -> Iterator[Row]:
    """Whole commands, each beside an import of what any such command needs."""
    imports, times = [], defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        peersim.example_data().to_csv(data := f"{folder}/pupils.csv", index=False)
        for trial, (kind, formula) in product(range(3), FIRST_FITS.items()):
            fit = ("-m", "peersim", "fit", data, formula, "--group", "team")
            for turn in ("First", "Later", "Later"):
                imports.append(command_seconds(*IMPORTS))
                cache = f"{folder}/{kind}{trial}"
                times[f"{turn} fit {kind}"].append(command_seconds(*fit, NUMBA_CACHE_DIR=cache))
        for trial, (title, command) in product(range(3), FIRST_RUNS.items()):
            imports.append(command_seconds(*IMPORTS))
            fresh = f"{folder}/{title}{trial}"
            run = ("-m", "peersim", "run", *command, "--reps", "200", "--out", f"{fresh}/run")
            times[title].append(command_seconds(*run, NUMBA_CACHE_DIR=f"{fresh}/cache"))
    for title, own in times.items():
        yield over(f"{title}, over the imports", np.median(own), np.median(imports))


def measure() -> Iterator[Row]:
    sample = peersim.simulate(paper_design("small_distinct"), groups=400)
    ours = partial(peersim.fit, "y ~ x1 + peer(x2) + x3", sample, group="group")
    yield race("Speed over a dense likelihood's, 400 groups", ours, partial(dense_lambda, sample))
    mixed = partial(mixedlm_lambda, sample, "y", ["x1", "x3"], ["x2"], "group")
    yield race("Speed over MixedLM's, 400 groups", ours, mixed)

    traits = ["girl", "black", "free_lunch"]
    star = project_star.star_classes().dropna(subset=["math", *traits])
    formula = f"math ~ small + {' + '.join(f'{name} + peer({name})' for name in traits)}"
    yield race(
        "Speed over MixedLM's, Project STAR",
        partial(peersim.fit, formula, star, group="classroom"),
        partial(mixedlm_lambda, star, "math", [*traits, "small"], traits, "classroom"),
    )
    yield from large_fits(in_pools=False)
    yield from large_fits(in_pools=True)
    yield absorbing()
    yield reshuffling()
