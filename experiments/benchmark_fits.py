"""The part of benchmark.py that times `peersim.fit`."""

import runpy
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import project_star
import statsmodels.api as sm
from common import ROOT, Row, best_time, paper_design
from scipy import optimize

import peersim

DENSE = runpy.run_path(str(ROOT / "tests" / "support" / "dense.py"))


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


def large_frame(rows: int) -> pd.DataFrame:
    """Shuffled rows in groups of about ten, with ten covariates."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(5, 16, rows // 9)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes)[:rows])
    frame = pd.DataFrame({f"x{i}": rng.standard_normal(rows) for i in range(10)})
    noise = rng.standard_normal(rows) + rng.standard_normal(len(sizes))[group] / 2
    return frame.assign(y=frame.sum(axis=1) + noise, group=group)


def large_fits() -> Iterator[Row]:
    formula = "y ~ " + " + ".join([*(f"x{i}" for i in range(8)), "peer(x8)", "peer(x9)"])
    seconds, memory = [], []
    for rows in (1_000_000, 10_000_000):
        frame = large_frame(rows)
        fit = partial(peersim.fit, formula, frame, group="group")
        seconds.append(best_time(fit, 3))
        tracemalloc.start()
        fit()
        memory.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        matrix = np.column_stack([np.ones(rows), frame.iloc[:, :10]])
        lstsq = best_time(partial(np.linalg.lstsq, matrix, frame["y"].to_numpy()), 3)
        yield (
            f"Time over `lstsq`'s, {rows:,} rows, 10 covariates",
            f"{seconds[-1] / lstsq:.1f}",
            f"{seconds[-1]:.2f} s, {lstsq:.2f} s",
        )
    yield "Time at 10 times the rows", f"{seconds[1] / seconds[0]:.1f}", "shuffled rows"
    yield (
        "Memory at 10 times the rows",
        f"{memory[1] / memory[0]:.1f}",
        f"{memory[0]:.0f} MB, {memory[1]:,.0f} MB",
    )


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
    yield from large_fits()
