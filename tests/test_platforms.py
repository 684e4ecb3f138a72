"""What differs on Windows, on macOS and in a notebook, as far as it can be imitated here."""

import builtins
import contextlib
import io
import os
import shlex
import subprocess
import sys

import pandas as pd
import pytest

import peersim
from peersim.simulation.execution import progress

SMALL = {"groups": 30, "replications": 4, "lambda": 0.3}
SMALL |= {"group_size": {"distribution": "uniform", "low": 2, "high": 6}}


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a symbolic link")
def test_a_standard_library_behind_a_link_is_not_taken_for_the_users(tmp_path):
    """Homebrew's is."""
    (link := tmp_path / "opt").symlink_to(sys.base_prefix)
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys\nsys.base_prefix = sys.base_exec_prefix = {str(link)!r}\n"
    )
    code = (
        "import peersim\n"
        f"config = {SMALL} | {{'groups': [20, 30], 'estimators': lambda sample: sample.y.mean()}}\n"
        "print(len(peersim.run(config, jobs=2).failures()))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stdout.strip() == b"0", done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_print_where_the_encoding_lacks_greek(encoding):
    pupils = peersim.example_data().rename(columns={"baseline": "成绩"})
    result = peersim.fit("score ~ 成绩 | school", pupils, group="team")
    in_full = {format: result.summary(format) for format in ("text", "markdown", "csv")}
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    with contextlib.redirect_stdout(stream):
        study = peersim.run(SMALL, jobs=1, progress=False)
        print(result, result.notes, *result.notes, result.lr_test(), result.sensitivity())
        print(
            check := result.check(10),
            check.verdict,
            peersim.side_by_side([result]),
            result.social_multiplier(),
        )
        print(study.table(), peersim.power(SMALL, replications=20, jobs=1, progress=False))
        for format, text in in_full.items():
            print(result.summary(format), f"{result.summary(format)}")
            assert result.summary(format) == text  # Only the printing changes.
    stream.seek(0)
    printed = stream.read()
    assert "Score test of lambda = 0: chi" in printed
    lines = printed.splitlines()
    heading = next(n for n, line in enumerate(lines) if line.lstrip().startswith("lambda  sigma"))
    assert len(lines[heading]) <= len(lines[heading + 1])  # It is laid out as it is spelt.


def test_a_notebook_without_widgets_gets_progress_in_lines(monkeypatch, capsys, recwarn):
    shell = type("ZMQInteractiveShell", (), {})()
    monkeypatch.setattr(builtins, "get_ipython", lambda: shell, raising=False)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setenv("FORCE_COLOR", "1")  # as a notebook's kernel does
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    peersim.run(SMALL | {"groups": [20, 30]}, jobs=1)
    title, status = capsys.readouterr().err.splitlines()
    assert (title, "% done" in status) == ("Running 8 replications.", True)
    assert not recwarn


def test_a_replay_command_is_quoted_for_any_shell(tmp_path):
    config = SMALL | {"estimators": lambda sample: 1 / 0, "sweep": {"seed": [1], "lambda": [0]}}
    study = peersim.run(config, out=tmp_path / "my run", jobs=1, progress=False)
    command = study.failures().replay[0]
    assert "'" not in command
    assert '"experiment[seed=1,lambda=0]"' in command
    assert shlex.split(command)[2] == (tmp_path / "my run").as_posix()


def test_a_stata_file_of_a_newer_format_gets_its_real_cause(tmp_path):
    pd.DataFrame({"g": [1], "y": [2.0]}).to_stata(path := tmp_path / "new.dta", version=118)
    path.write_bytes(path.read_bytes().replace(b"<release>118", b"<release>120"))
    with pytest.raises(peersim.DataError, match=r"format 120.*alias variables"):
        peersim.fit("y ~ 1", path, group="g")
