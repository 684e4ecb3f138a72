"""Speed and memory, as ratios within one run. Writes results/benchmark/.

Run it on an idle machine. It takes about twenty minutes on two cores. Arguments choose among the
sections: study, scaling, designs, fits, growth, star and first_use.
"""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import benchmark_designs
import benchmark_fits
import benchmark_star
import numpy as np
import pandas as pd
import psutil
from common import Row, best_time, paper_design, results_folder, write_tables
from joblib import cpu_count

import peersim

STUDY_DRAWS = 4.43e9
PAIRS = 11
PEERSIM = [sys.executable, "-m", "peersim"]


def draw_seconds() -> float:
    """NumPy's time for the study's normal draws on one core, from a tenth of them."""
    rng, buffer = np.random.Generator(np.random.SFC64(0)), np.empty(50_000)
    started = time.perf_counter()
    for _ in range(round(STUDY_DRAWS / 10 / len(buffer))):
        rng.standard_normal(out=buffer)
    return 10 * (time.perf_counter() - started)


def child_seconds() -> float:
    """The processor time of all the descendants that have ended."""
    times = os.times()
    return times.children_user + times.children_system


class Run(NamedTuple):
    seconds: float
    busy: float  # cores in use, on average
    largest: float  # MB in any process
    largest_worker: float


def replicate(*options: str, cold: bool = False) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NUMBA_CACHE_DIR": f"{folder}/cache"} if cold else {}
        started, used = time.perf_counter(), child_seconds()
        process = psutil.Popen(
            [*PEERSIM, "replicate", "--out", f"{folder}/run", *options],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | cache,
        )
        parent = worker = 0
        while True:
            with suppress(psutil.NoSuchProcess):
                parent = max(parent, process.memory_info().rss)
                worker = max([worker, *(child.memory_info().rss for child in process.children())])
            with suppress(psutil.TimeoutExpired):
                if process.wait(0.25):
                    raise SystemExit("peersim replicate failed.")
                break
        seconds = time.perf_counter() - started
        busy = (child_seconds() - used) / seconds
        return Run(seconds, busy, max(parent, worker) / 1e6, worker / 1e6)


def ratio(title: str, top: list[float], bottom: list[float]) -> Row:
    """The ratio of the median times, with the range of each."""
    spans = (" to ".join(dict.fromkeys([f"{min(s):.1f}", f"{max(s):.1f}"])) for s in (top, bottom))
    return title, f"{np.median(top) / np.median(bottom):.2f}", " s over ".join(spans) + " s"


def two_workers() -> Row:
    """Short runs in pairs, so that a slow spell mostly hits both of a pair or neither."""
    study = partial(peersim.replicate, replications=1000, progress=False)
    gains = [
        best_time(partial(study, jobs=1), 1) / best_time(partial(study, jobs=2), 1)
        for _ in range(1 + PAIRS)
    ][1:]  # The first pair starts the workers.
    spread = f"{min(gains):.2f} to {max(gains):.2f} in {PAIRS} pairs"
    return "Speed of two workers over one", f"{np.median(gains):.2f}", spread


def full_study() -> Iterator[Row]:
    cores = cpu_count()
    replicate("--tables", "1", "--reps", "200")  # A long job compiles, if that is not done.
    # A shared machine has slow spells, so the floor and the runs alternate.
    draws, runs = [draw_seconds()], defaultdict(list)
    for jobs in 3 * [*dict.fromkeys([cores, 2, 1])]:
        runs[jobs].append(replicate("--jobs", str(jobs)))
        draws.append(draw_seconds())
    cold = replicate(cold=True)
    draws.append(draw_seconds())

    floors = [seconds / cores for seconds in draws]
    yield ratio("Full replication over the floor", [run.seconds for run in runs[cores]], floors)
    yield ratio("The same on first use, which compiles", [cold.seconds], floors)
    yield two_workers()
    whole = ([run.seconds for run in runs[jobs]] for jobs in (1, 2))
    yield ratio("The same for the whole command", *whole)
    busy = [run.busy for run in runs[2]]
    yield "Cores that two workers keep busy", f"{np.median(busy):.2f}", "the whole command"
    largest = max(run.largest for same in runs.values() for run in same)
    yield "Largest process", f"{largest:.0f} MB", f"{cold.largest:.0f} MB on first use"


def scaling() -> Iterator[Row]:
    def seconds(groups: int, replications: int) -> float:
        design = paper_design("large_same", groups=groups, replications=replications)
        return best_time(lambda: peersim.run(design, jobs=1, progress=False), 2)

    seconds(50, 2000)  # A long job compiles.
    base = seconds(1600, 1000)
    yield "Time at 10 times the groups", f"{seconds(16_000, 1000) / base:.1f}", "from 1,600 groups"
    yield "Time at 10 times the replications", f"{seconds(1600, 10_000) / base:.1f}", "from 1,000"
    few, many = (
        replicate("--tables", "1", "--jobs", "2", "--reps", n).largest_worker
        for n in ("2500", "25000")
    )
    yield (
        "A worker's memory at 10 times the replications",
        f"{many / few:.2f}",
        f"{few:.0f} MB, {many:.0f} MB",
    )
    start = best_time(
        lambda: subprocess.run([*PEERSIM, "--help"], capture_output=True, check=True), 5
    )
    yield "`peersim --help`", f"{start:.2f} s", ""


SECTIONS: dict[str, tuple[str, Callable[[], Iterable[Row]]]] = {
    "study": ("The paper's study", full_study),
    "scaling": ("Other experiments", scaling),
    "designs": ("Designs and intervals", benchmark_designs.measure),
    "fits": ("The QMLE, from a frame and a formula", benchmark_fits.measure),
    "growth": ("Many categories or instruments", benchmark_fits.growth),
    "star": ("Project STAR", benchmark_star.measure),
    "first_use": ("First use", benchmark_fits.first_use),
}


def main() -> None:
    machine = (
        f"{cpu_count()} {platform.machine()} cores, {platform.system()}, Python"
        f" {platform.python_version()}, NumPy {np.__version__}."
    )
    for name in sys.argv[1:] or SECTIONS:
        title, measure = SECTIONS[name]
        table = pd.DataFrame(list(measure()), columns=["Measure", "Result", "From"])
        write_tables(results_folder("benchmark") / f"{name}.md", {title: (machine, table)})


if __name__ == "__main__":
    main()
