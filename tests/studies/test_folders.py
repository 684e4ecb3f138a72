import errno
import json
import os
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import peersim
from peersim import PeersimWarning, RunError


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def two(small):
    """An experiment of two chunks."""
    return small | {"groups": [20, 30]}


@pytest.fixture
def fill_disk(monkeypatch):
    """Make the write of the file with this name fail, once."""
    replace = Path.replace

    def at(name):
        def failing(source, target):
            if target.name != name:
                return replace(source, target)
            monkeypatch.setattr(Path, "replace", replace)
            raise OSError(errno.ENOSPC, "No space left on device")

        monkeypatch.setattr(Path, "replace", failing)

    return at


def summary(folder):
    return (folder / "summary.csv").read_bytes()


def edit_manifest(folder, **keys):
    path = folder / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_bytes()) | keys))


def test_the_manifest_records_the_run(small, run_here, out):
    run_here(small, seed=7, out=out)
    manifest = json.loads((out / "manifest.json").read_bytes())
    assert (manifest["format_version"], manifest["seed"]) == (3, 7)
    assert manifest["versions"]["numpy"] == np.__version__
    assert manifest["run_seconds"] >= 0
    assert manifest["designs"][0]["config"]["error"] == {"distribution": "normal", "variance": [1]}
    assert all((out / name).is_file() for name in manifest["files"])


def test_a_stored_run_is_the_run_in_memory(two, run_here, out):
    run_here(two, out=out)
    stored, memory = peersim.load(out), run_here(two)
    assert_frame_equal(stored.summary(), memory.summary(), check_exact=True)
    assert_frame_equal(stored.estimates(), memory.estimates(), check_exact=True)


def test_extending_computes_only_what_is_new(small, two, run_here, out, tmp_path, computed):
    run_here(small, out=out)
    run_here(two, replications=20, out=out)
    run_here(two, replications=20, out=out)
    assert computed == [(30, 0, 12), (20, 0, 20), (30, 12, 20)]
    run_here(two, replications=20, out=tmp_path / "fresh")
    assert summary(out) == summary(tmp_path / "fresh")


def test_a_sweep_may_gain_values(small, run_here, out, tmp_path, computed):
    wider = small | {"sweep": {"lambda": [0, 0.5]}}
    run_here(small | {"sweep": {"lambda": [0.5]}}, out=out)
    run_here(wider, out=out)
    assert len(computed) == 2
    run_here(wider, out=tmp_path / "fresh")
    assert summary(out) == summary(tmp_path / "fresh")


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        ({"seed": 2}, "'seed' was 0 and is now 2"),
        ({"error": {"variance": 2}}, "'error.variance' was [1.0] and is now [2.0]"),
        ({"estimators": ["qmle", "cmle"]}, """was ["qmle"] and is now ["qmle", "cmle"]"""),
        ({"estimators": {"method": "qmle", "bounds": "free"}}, "'estimators.qmle.bounds' was"),
        ({"replications": 5}, "'replications' was 12 and cannot fall to 5"),
        ({"groups": 40}, "'groups' was [30], which [40] does not include"),
        ({"name": "other"}, "it has the design 'small', which this run lacks"),
    ],
)
def test_a_different_run_is_refused_by_name(small, run_here, out, change, difference):
    run_here(small, out=out)
    before = summary(out), (out / "manifest.json").read_bytes()
    with pytest.raises(RunError, match="overwrite=True") as caught:
        run_here(small | change, out=out)
    assert difference in str(caught.value)
    assert (summary(out), (out / "manifest.json").read_bytes()) == before


def test_overwrite_recomputes_and_removes_only_its_own(small, run_here, out, computed):
    run_here(small, out=out)
    (chunk,) = out.glob("chunks/*/*")
    theirs = [out / "notes.txt", out / "tables/mine.tex", chunk.with_name("mine.npz")]
    for path in [*theirs, out / "tables/other.md"]:
        path.write_text("mine")
    run_here(small, out=out, overwrite=True)
    with pytest.warns(PeersimWarning, match=r"other\.md is not peersim's file"):
        run_here(small | {"name": "other"}, out=out, overwrite=True)
    assert len(computed) == 3
    assert {path.read_text() for path in [*theirs, out / "tables/other.md"]} == {"mine"}
    assert not chunk.exists()
    assert not list(out.glob("tables/small*"))


@pytest.mark.parametrize("name", ["summary.csv", "manifest.json"])
def test_another_programs_file_is_never_replaced(small, run_here, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(RunError, match="Move it away"):
        run_here(small, out=tmp_path, overwrite=True)
    assert (tmp_path / name).read_text() == "{}"


def test_a_reader_of_a_bad_manifest_gets_no_advice_on_writing(tmp_path):
    (manifest := tmp_path / "manifest.json").write_text('{"format": "peersim-r')
    with pytest.raises(RunError, match=r"is damaged.* restore the file from a copy"):
        peersim.load(tmp_path)
    manifest.unlink()
    manifest.mkdir()
    with pytest.raises(RunError, match=r"^Cannot read .*manifest\.json: [\w ]+\.$"):
        peersim.load(tmp_path)


def test_a_manifest_cannot_claim_files_outside_its_folder(small, run_here, out, tmp_path):
    run_here(small, out=out)
    (tmp_path / "mine").touch()
    edit_manifest(out, files=["summary.csv", "../mine"])
    with pytest.raises(RunError, match="damaged"):
        run_here(small, out=out, overwrite=True)
    assert (tmp_path / "mine").exists()


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(("name", "redone"), [("30_0_12.npz", [(30, 0, 12)]), ("tables.tex", [])])
def test_a_full_disk_loses_no_finished_work(
    two, run_here, out, tmp_path, fill_disk, computed, overwrite, name, redone
):
    fill_disk(name)
    with pytest.raises(RunError, match=r"No space left on device\. Finished work is kept"):
        run_here(two, out=out, overwrite=overwrite)
    computed.clear()
    run_here(two, out=out, overwrite=overwrite)
    assert computed == redone
    run_here(two, out=tmp_path / "fresh")
    assert summary(out) == summary(tmp_path / "fresh")


def test_an_unfinished_run_says_how_complete_it_is(two, run_here, out, fill_disk):
    fill_disk("30_0_12.npz")
    with pytest.raises(RunError):
        run_here(two, out=out)
    study = peersim.load(out)
    assert study.completeness == (12, 24)
    assert "unfinished: 12 of its 24 replications" in " ".join(study.table().split())


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: b"",
        lambda own, other: own[:-40],
        lambda own, other: own[:1000] + bytes([own[1000] ^ 1]) + own[1001:],
        lambda own, other: other,
    ],
    ids=["empty", "cut short", "one bit", "another chunk"],
)
def test_a_damaged_chunk_is_redone(two, run_here, out, computed, damage):
    run_here(two, out=out)
    before, (first, second) = summary(out), sorted(out.glob("chunks/*/*"))
    second.write_bytes(damage(second.read_bytes(), first.read_bytes()))
    with pytest.warns(PeersimWarning, match=r"30_0_12\.npz is damaged"):
        run_here(two, out=out)
    assert computed[2:] == [(30, 0, 12)]
    assert summary(out) == before


def test_a_finished_run_reports_without_its_chunks(small, run_here, out):
    study = run_here(small | {"sweep": {"lambda": [-0.5, 0.5]}}, out=out)
    shutil.rmtree(out / "chunks")
    (out / "summary.csv").write_bytes(summary(out).replace(b"\n", b"\r\n"))
    copy = peersim.load(out)
    assert copy.table() == study.table()
    assert_frame_equal(copy.summary(), study.summary(), check_exact=True)
    with pytest.raises(RunError, match="no single replications"):
        copy.estimates()
    (out / "summary.csv").write_bytes(summary(out).replace(b"0.", b"1."))
    assert peersim.load(out).completeness == (0, 24)


def test_a_newer_format_is_refused(small, run_here, out):
    run_here(small, out=out)
    edit_manifest(out, format_version=4, designs=None)
    with pytest.raises(RunError, match="format version 4, from a newer peersim"):
        peersim.load(out)
    with pytest.raises(RunError, match="format version 4"):
        run_here(small, out=out, overwrite=True)


def test_going_on_under_other_versions_warns(small, run_here, out):
    run_here(small, out=out)
    edit_manifest(out, versions={"numpy": "1.0"})
    with pytest.warns(PeersimWarning, match=r"started with numpy 1\.0"):
        run_here(small, replications=13, out=out)
    assert json.loads((out / "manifest.json").read_bytes())["earlier_versions"] == [
        {"numpy": "1.0"}
    ]


def test_a_file_is_no_folder(small, run_here, out):
    out.touch()
    with pytest.raises(RunError, match="Choose another folder"):
        run_here(small, out=out)
    with pytest.raises(RunError, match="holds no peersim run"):
        peersim.load(out)


@pytest.mark.parametrize(
    ("used", "keys", "matters"),
    [
        ("2.5.0", {}, True),
        ("2.5.0", {"group_size": {"distribution": "table", "sizes": [2, 5]}}, True),
        ("2.0.0", {}, False),
        ("2.5.0", {"groups": 176}, False),
        (
            "2.5.0",
            {"group_size": {"distribution": "fixed", "size": 4}, "error": {"variance": [1, 2]}},
            False,
        ),
    ],
)
def test_another_numpy_warns_where_samples_may_differ(
    small, run_here, out, monkeypatch, used, keys, matters
):
    def use(numpy):
        monkeypatch.setattr("peersim.simulation.store.manifest.versions", lambda: {"numpy": numpy})

    config = small | {"groups": 400, "replications": 2} | keys
    use(used)
    run_here(config, out=out)
    use("2.4.6")
    replay, extend = (
        lambda: peersim.simulate(out),
        lambda: run_here(config, replications=3, out=out),
    )
    for step in (replay, extend, replay):
        with warnings.catch_warnings(record=True, action="always") as caught:
            step()
        assert any(f"install numpy=={used}" in str(one.message) for one in caught) == matters


def test_without_flock_a_lock_left_by_another_host_is_named(small, run_here, out, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("fcntl.flock", unsupported)
    out.mkdir()
    (marker := out / ".peersim.lock").write_text("4242\nanother-host\n")
    with pytest.raises(RunError, match=f"delete {re.escape(str(marker))}"):
        run_here(small, out=out)
    marker.unlink()
    assert run_here(small, out=out).completeness == (12, 12)


def test_chunks_may_be_on_another_file_system(small, run_here, out, tmp_path, monkeypatch):
    def within_one(source, target, rename=Path.replace):
        if len({scratch in path.resolve().parents for path in (source, target)}) > 1:
            raise OSError(errno.EXDEV, os.strerror(errno.EXDEV))
        return rename(source, target)

    (scratch := tmp_path.resolve() / "scratch").mkdir()
    out.mkdir()
    (out / "chunks").symlink_to(scratch)
    monkeypatch.setattr(Path, "replace", within_one)
    run_here(small, out=out)
    run_here(small, seed=1, out=out, overwrite=True)
    assert len(list(scratch.glob("*/*"))) == 1
    assert peersim.load(out).estimates().replication.nunique() == 12
