"""The public interface documents its parameters and results, and its examples run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import peersim
from peersim.estimators import ESTIMATORS
from peersim.estimators.declarations import options_of
from peersim.fitting.balance import BalanceResult
from peersim.fitting.check import CheckResult
from peersim.studies.planning.result import PowerResult

ROOT = Path(peersim.__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted(ROOT.glob("peersim/**/*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
PUBLIC = [getattr(peersim, name) for name in peersim.__all__]
RESULTS = [BalanceResult, CheckResult, PowerResult]
CALLABLES = [*filter(inspect.isfunction, PUBLIC)] + [
    method
    for kind in [*filter(inspect.isclass, PUBLIC), *RESULTS]
    for name in vars(kind)
    if not name.startswith("_") and inspect.isroutine(method := getattr(kind, name))
]


def qualified(thing):
    return thing.__qualname__


def section(thing, title):
    """The text under one heading of a docstring in NumPy's style."""
    parts = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(thing.__doc__ or ""), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def documented(thing):
    entries = re.findall(r"^\**(\w[\w, ]*?)(?: :|$)", section(thing, "Parameters"), re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


@pytest.mark.parametrize("thing", [*PUBLIC, *RESULTS, *ESTIMATORS.values()], ids=qualified)
def test_it_has_an_example(thing):
    assert ">>> " in section(thing, "Examples")


@pytest.mark.parametrize("function", CALLABLES, ids=qualified)
def test_a_function_documents_its_parameters_and_its_result(function):
    assert documented(function) == inspect.signature(function).parameters.keys() - {"self"}
    assert section(function, "Returns")


@pytest.mark.parametrize("kind", ESTIMATORS.values(), ids=qualified)
def test_an_estimator_documents_its_options_and_its_result(kind):
    assert [name for name, option in options_of(kind).items() if not option.meaning] == []
    assert section(kind, "Returns")


@pytest.fixture(scope="module")
def set_up():
    """The names that an example may use: those that the examples of two results define."""
    names = {}
    for result in (peersim.FitResult, peersim.Study):
        exec(doctest.script_from_examples(section(result, "Examples")), names)
    return names


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, set_up, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(
        importlib.import_module(module), globs=set_up, verbose=False, optionflags=doctest.ELLIPSIS
    )
    assert attempted
    assert not failed
