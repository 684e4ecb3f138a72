"""Every example in the README and the docs runs, from a wheel, outside the checkout."""

import os
import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run -->\n)?```(\w*)\n(.*?)```", re.DOTALL)

pytestmark = pytest.mark.xdist_group("wheel")


def run(command, folder, environment=None):
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=900
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The variables of a shell whose `peersim` is the wheel's. Its dependencies are borrowed."""
    folder = tmp_path_factory.mktemp("wheel")
    run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], ROOT)
    run([sys.executable, "-m", "venv", "--without-pip", "venv"], folder)
    python = folder / "venv" / "bin" / "python"
    install = ["install", "--no-deps", "--no-index", *folder.glob("*.whl")]
    run([sys.executable, "-m", "pip", "--python", python, *install], folder)
    packages = Path(
        run([python, "-c", "import site; print(site.getsitepackages()[0])"], folder).strip()
    )
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    environment = os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
    environment.pop("PYTHONPATH", None)
    where = run(["python", "-c", "import peersim; print(peersim.__file__)"], folder, environment)
    assert Path(where.strip()).is_relative_to(packages)
    return environment


def test_the_wheel_replicates_without_the_checkout(installed, tmp_path):
    run(
        ["peersim", "replicate", "--tables", "7", "--reps", "20", "--out", "run"],
        tmp_path,
        installed,
    )
    assert "Table 7" in run(["peersim", "report", "run"], tmp_path, installed)
    assert re.search(
        r"\d+ of 240 published", run(["peersim", "compare", "run"], tmp_path, installed)
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, installed, tmp_path):
    """A page's shell blocks run in order, and then its Python blocks as one script.

    A YAML block is saved under the name in its first comment. The README gets nothing of a clone.
    """
    if page.name != "README.md":
        for folder in ("configs", "experiments"):
            shutil.copytree(ROOT / folder, tmp_path / folder)
    script = ""
    blocks = BLOCK.findall(page.read_text(encoding="utf-8"))
    for number, (skipped, language, code) in enumerate(blocks):
        if skipped:
            continue
        if language == "sh":
            run(["bash", "-e", "-c", code], tmp_path, installed)
        elif language == "yaml":
            named = re.match(r"# (\w+\.yaml)\n", code)
            name = named[1] if named else f"block{number}.yaml"
            (tmp_path / name).write_text(code, encoding="utf-8")
            script += f"import peersim; peersim.Experiment.load('{name}')\n"
        elif language == "python":
            script += code
    if script:
        (tmp_path / "example.py").write_text(script, encoding="utf-8")
        run(["python", "example.py"], tmp_path, installed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
