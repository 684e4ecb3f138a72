"""The manual's examples run from a wheel, outside the checkout, and print what it shows.

After a change to the output, `UPDATE_DOCS=1 pytest tests/test_docs.py` writes it into the pages.
"""

import os
import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"(?P<skipped><!-- not run -->\n)?```(?P<language>\w*)\n(?P<code>.*?)```"
    r"(?:\n\n```text\n(?P<output>.*?)```)?",
    re.DOTALL,
)
DECIMAL = re.compile(r"([-−]?\d[\d,]*\.\d+)")
END_OF_BLOCK = "\f"


def run(command, folder, environment=None):
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, encoding="utf-8", timeout=900
    )
    assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def agree(shown, printed):
    """Whether only spacing differs, or a last decimal, which another processor may round away."""
    ours, theirs = (DECIMAL.split(" ".join(text.split())) for text in (shown, printed))
    return ours[::2] == theirs[::2] and all(map(_adjacent, ours[1::2], theirs[1::2]))


def _adjacent(*numbers):
    decimals = {len(number.partition(".")[2]) for number in numbers}
    first, second = (int(re.sub(r"[.,]", "", number).replace("−", "-")) for number in numbers)
    return len(decimals) == 1 and abs(first - second) <= 1


def test_shown_output_may_differ_only_in_a_last_decimal():
    shown = "lambda  0.3653  −1,500.20 in 317 groups"
    assert agree(shown, "lambda 0.3654 −1,500.19\nin 317 groups\n")
    for old, new in [("53", "55"), ("−", ""), ("317", "318"), ("0.3653", "3.653"), ("in", "of")]:
        assert not agree(shown, shown.replace(old, new))


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The variables of a shell whose `peersim` is the wheel's.

    It borrows its dependencies, and the machine code that other tests have compiled. That is filed
    under a checksum of its source, so the wheel uses it only if it holds the same source.
    """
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
    for compiled in ROOT.glob("peersim/**/__pycache__/*.nbc"):
        link = packages / compiled.relative_to(ROOT)
        link.parent.mkdir(exist_ok=True)
        link.symlink_to(compiled)
    environment = os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"}
    environment.pop("PYTHONPATH", None)
    where = run(["python", "-c", "import peersim; print(peersim.__file__)"], folder, environment)
    assert Path(where.strip()).is_relative_to(packages)
    return environment


@pytest.mark.slow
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


def outputs(examples, folder, environment):
    """Run the shell blocks in order, then the others as one script, and yield what each prints.

    A YAML block is saved under the name in its first comment, and must load as an experiment.
    """
    script = {}
    for example in examples:
        code = example["code"]
        if example["language"] == "sh":
            yield example, run(["bash", "-e", "-c", code], folder, environment)
        elif example["language"] == "yaml":
            named = re.match(r"# (\w+\.yaml)\n", code)
            name = named[1] if named else f"block{example.start()}.yaml"
            (folder / name).write_text(code, encoding="utf-8")
            script[example] = f"import peersim; peersim.Experiment.load('{name}')\n"
        elif example["language"] == "python":
            script[example] = code
    if script:
        source = f"print(end={END_OF_BLOCK!r})\n".join(script.values())
        (folder / "example.py").write_text(source, encoding="utf-8")
        printed = run(["python", "example.py"], folder, environment)
        yield from zip(script, printed.split(END_OF_BLOCK), strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page, installed, tmp_path):
    """A text block right under an example is its output. The README gets nothing of a clone."""
    if page != README:
        for folder in ("configs", "experiments"):
            shutil.copytree(ROOT / folder, tmp_path / folder)
    text = page.read_text(encoding="utf-8")
    examples = [example for example in EXAMPLE.finditer(text) if not example["skipped"]]
    outdated = {
        example.span("output"): printed.rstrip() + "\n"
        for example, printed in outputs(examples, tmp_path, installed)
        if example["output"] is not None and not agree(example["output"], printed)
    }
    current = text
    for (start, end), printed in sorted(outdated.items(), reverse=True):
        current = current[:start] + printed + current[end:]
    if outdated and os.environ.get("UPDATE_DOCS"):
        page.write_text(current, encoding="utf-8")
    assert page.read_text(encoding="utf-8") == current, "UPDATE_DOCS=1 updates the output."


@pytest.mark.slow
def test_the_stored_star_table_is_current_and_the_tutorials(tmp_path):
    run([sys.executable, "experiments/project_star.py", "--out", tmp_path], ROOT)
    for name in ("table.tex", "table.md"):
        table = (tmp_path / name).read_text(encoding="utf-8")
        assert agree((ROOT / "results/project_star" / name).read_text(encoding="utf-8"), table)
    tutorial = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    assert any(agree(example["output"] or "", table) for example in EXAMPLE.finditer(tutorial))


@pytest.mark.slow
def test_the_site_builds_with_no_broken_link(tmp_path):
    """The build is strict: it fails on a link to a file or a heading that does not exist."""
    run([sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path], ROOT)
    assert "The confidence level" in (tmp_path / "api.html").read_text(encoding="utf-8")


def test_the_readme_lists_every_page():
    readme = README.read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
