"""The cache of machine code, on a small package that is compiled as peersim's own code is."""

import importlib
import subprocess
import sys

import pytest

from peersim.model.numerics import cache

HEAD = "from peersim.model.numerics.compiled import compiled\n"
FILES = {
    "__init__": "",
    "constants": "SCALE = 2\n",
    "inner": HEAD + "from kernels.constants import (\n    SCALE,\n)\n"
    "@compiled\ndef scaled(x):\n    return SCALE * x\n",
    "outer": HEAD + "from kernels import inner\n"
    "@compiled\ndef shifted(x):\n    return inner.scaled(x) + 1\n",
    "unrelated": "",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (folder := tmp_path / "kernels").mkdir()
    for name, source in FILES.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    return folder


def call_afresh():
    """Return shifted(10) as a new process would, and whether its code came from the disk."""
    cache._source.cache_clear()
    cache._stamp.cache_clear()
    importlib.import_module("kernels.unrelated")
    shifted = importlib.import_module("kernels.outer").shifted
    value = shifted(10)
    for name in [name for name in sys.modules if name.startswith("kernels")]:
        del sys.modules[name]
    return value, bool(shifted.stats.cache_hits)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "old", "new", "expected"),
    [
        ("inner", "SCALE * x", "SCALE + x", (13, False)),
        ("constants", "2", "3", (31, False)),
        ("unrelated", "", "EDITED = True", (21, True)),
    ],
)
def test_code_is_renewed_when_anything_behind_it_changes(package, module, old, new, expected):
    assert call_afresh() == (21, False)
    (package / f"{module}.py").write_text(FILES[module].replace(old, new))
    assert call_afresh() == expected
    assert len(list(package.glob("__pycache__/*"))) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [lambda code: b"", lambda code: code[:500], lambda code: code[:900] + b"??" + code[902:]],
)
def test_a_damaged_cache_is_mended(package, damage):
    call_afresh()
    for path in package.glob("__pycache__/*"):
        path.write_bytes(damage(path.read_bytes()))
    assert call_afresh() == (21, False)
    assert call_afresh() == (21, True)


def test_a_cache_that_cannot_be_read_or_written_is_passed_over(package):
    call_afresh()
    for path in list(package.glob("__pycache__/*")):
        path.unlink()
        path.mkdir()
    assert call_afresh() == (21, False)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["__init__", "rebuild", "reduce", "check_cachable"])
def test_code_runs_without_the_cache_if_numba_changes_a_private_method(
    package, monkeypatch, method
):
    if method == "rebuild":
        call_afresh()
    monkeypatch.setattr(cache.CompileResultCacheImpl, method, lambda self: None)
    assert call_afresh() == (21, False)
    assert call_afresh() == (21, False)


@pytest.mark.slow
def test_code_runs_without_the_cache_if_numba_moves_a_private_name():
    script = (
        "import numba.core.caching, numpy as np\n"
        "del numba.core.caching.CompileResultCacheImpl\n"
        "from peersim.model.numerics.linalg import dot\n"
        "print(dot(np.arange(4.0), np.arange(4.0)), len(dot.stats.cache_hits))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["14.0", "0"], done.stderr


def test_the_search_depends_on_the_likelihood_and_not_on_its_callers():
    search = importlib.import_module("peersim.model.search.maximum").__name__
    found = cache.dependencies(search)
    assert {"peersim.model.likelihood.gaussian", "peersim.model.numerics.linalg"} <= set(found)
    assert not any(name.startswith("peersim.estimators") for name in found)
