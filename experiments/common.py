"""What the experiment scripts share."""

import os
import subprocess
import sys
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

ROOT = Path(__file__).resolve().parents[1]
IMPORTS = ("-c", "import pandas, scipy.stats")  # what any command on data needs

Row = tuple[str, str, str]  # of a benchmark: what was measured, the result, and what it came from


def best_time(work: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def command_seconds(*arguments: str, **environment: str) -> float:
    """The time that a new Python process takes, with these arguments."""
    command = [sys.executable, *arguments]
    env = os.environ | environment
    return best_time(lambda: subprocess.run(command, env=env, capture_output=True, check=True), 1)


def over(title: str, seconds: float, other: float) -> Row:
    return title, f"{seconds / other:.2f}", f"{seconds:.2f} s, {other:.2f} s"


def paper_design(name: str, **changes: Any) -> dict[str, Any]:
    text = (ROOT / "configs" / "paper" / f"{name}.yaml").read_text(encoding="utf-8")
    return {"name": name, **yaml.safe_load(text), **changes}


def results_folder(name: str) -> Path:
    folder = ROOT / "results" / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def write_tables(path: Path, sections: dict[str, tuple[str, pd.DataFrame]]) -> None:
    """Write and print Markdown, from each section's title, its explanation and its table."""
    text = "\n".join(
        f"## {title}\n\n{explanation}\n\n{table.to_markdown(index=False, disable_numparse=True)}\n"
        for title, (explanation, table) in sections.items()
    )
    path.write_text(text, encoding="utf-8")
    print(text)


def percentages(table: pd.DataFrame) -> pd.DataFrame:
    """Write shares as percentages, and turn the index into columns."""
    return table.map(lambda share: "" if pd.isna(share) else f"{100 * share:.1f}").reset_index()
