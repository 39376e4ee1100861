"""A sweep beside other threads, other jobs, and the limits that a batch system sets."""

import errno
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.engine import checkpoints, resources, storage
from episweep.engine.writer import Writer
from episweep.errors import noting
from textbook import DECAY

THREADS = """
import sys, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, xarray as xr
import episweep as es

warnings.simplefilter("ignore")
model, ranges = es.load_model("sir"), {"beta": es.uniform(0.2, 1), "r": es.uniform(0.1, 0.2)}
es.sweep(model, es.sobol(ranges, 64), ["I"], [0, 5, 9], out="plain.nc").close()
plain = xr.open_dataset("plain.nc", cache=False)

def stored(i):
    design, path = es.lhs(ranges, 128, seed=i % 3), f"{i}.nc"
    with es.sweep(model, design, ["I", "R0"], [0, 5, 9], out=path, chunk_size=4) as result:
        delta = es.sensitivity(result, "R0", "delta")["R0"]["delta"]
        return [delta, es.table(path).runs, result["I"].sum()]

def analysed(i):
    own = es.load_model(["sitr", "svlit"][i % 2])
    fast = es.sensitivity(es.sweep(own, es.fast(es.within(own, "beta", percent=9), 65), ["R0", "I_endemic"]))
    es.plot.elasticities(found := es.elasticities(own, ["R0"]))
    return [es.equilibria(own)["I"], es.threshold(own, "beta", (1e-6, 9)), found["R0"], fast["R0"]["S1_conf"]]

def read(i):
    return [sum(float(plain["I"][k].sum()) for k in range(100)), es.sensitivity(plain)["I"]["ST"]]

kinds = [stored, analysed, read, stored] * 2 + [stored, read] * 4
with ThreadPoolExecutor(6) as pool:
    together = list(pool.map(lambda task, i: task(i // 4 if task is analysed else i), kinds, range(99)))
for i, (task, found) in enumerate(zip(kinds[:8], together)):
    for ours, alone in zip(found, task(i // 4 if task is analysed else i + 99), strict=True):
        np.testing.assert_array_equal(ours, alone)
"""


def sweep(path, **options):
    with es.sweep(DECAY, es.grid(life=[1, 2]), ["X_final"], [0, 1], out=path, **options) as result:
        return result["X_final"].to_numpy()


def test_public_calls_in_threads_give_what_they_give_alone(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", THREADS], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr


def test_a_file_that_is_opened_just_as_a_result_is_closed_stays_open(tmp_path, monkeypatch):
    sweep(tmp_path / "first.nc")
    finish, opened = Writer._finish, []

    def finish_and_open(writer):
        finish(writer)
        opened.append(netCDF4.Dataset(tmp_path / "first.nc"))

    monkeypatch.setattr(Writer, "_finish", finish_and_open)
    sweep(tmp_path / "second.nc")
    with opened[0] as file:
        assert file.filepath().endswith("first.nc")


def test_one_thread_does_not_swallow_the_warning_of_another():
    with pytest.warns(UserWarning, match="no power of 2"), noting() as noted:
        other = threading.Thread(target=es.sobol, args=({"a": es.uniform(0, 1)}, 3))
        other.start()
        other.join()
    assert not noted


@pytest.mark.parametrize("other_finishes", [True, False])
def test_another_job_removes_the_chunk_folder_just_as_it_is_opened(other_finishes, tmp_path, monkeypatch):
    def interfere(folder):
        monkeypatch.undo()
        sweep(tmp_path / "r.nc") if other_finishes else shutil.rmtree(folder.parent)

    monkeypatch.setattr(checkpoints, "remove_abandoned", interfere)
    np.testing.assert_array_equal(sweep(tmp_path / "r.nc"), sweep(None))
    assert [file.name for file in tmp_path.iterdir()] == ["r.nc"]


def test_the_result_and_its_name_are_on_the_disk_before_a_chunk_is_deleted(tmp_path, monkeypatch):
    events, fsync, rmtree, path = [], os.fsync, shutil.rmtree, tmp_path / "r.nc"
    monkeypatch.setattr(
        os, "fsync", lambda file: (events.append((os.fstat(file).st_ino, path.exists())), fsync(file))
    )
    monkeypatch.setattr(shutil, "rmtree", lambda *a, **k: (events.append("removed"), rmtree(*a, **k)))
    sweep(path)
    assert (
        events.index((path.stat().st_ino, False))
        < events.index((tmp_path.stat().st_ino, True))
        < events.index("removed")
    )


def test_a_result_that_windows_cannot_replace_loses_nothing(tmp_path, monkeypatch):
    expected, replace = sweep(tmp_path / "r.nc"), Path.replace

    def refuse(scratch, target):
        if target.suffix == ".nc":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(scratch, target)

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(PermissionError, match=r"If it is open, .* close it"):
        sweep(tmp_path / "r.nc", overwrite=True)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "r.nc")["X_final"], expected)
    assert list(tmp_path.rglob("*.chunk"))


def test_a_live_scratch_file_of_another_container_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "getpid", lambda: 2**22 + 1)  # No process here has this id.
    with monkeypatch.context() as patch:
        patch.setattr(Path, "readlink", lambda _: Path("pid:[1]"))
        (theirs := tmp_path / storage._scratch_name(Path("r.nc"))).touch()
    (tmp_path / storage._scratch_name(Path("r.nc"))).touch()
    storage.remove_abandoned(tmp_path)
    assert list(tmp_path.iterdir()) == [theirs]


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (
            "0::/slurm/job/step",
            "1 0 0:1 / {0} rw shared:9 - cgroup2 cgroup2 rw",
            {
                "memory.low": "1000",
                "slurm/cpu.max": "50000 100000",
                "slurm/job/cpu.max": "max 100000",
                "slurm/job/memory.max": "60000000",
                "slurm/job/memory.stat": "anon 9000000\nfile 40000000\nshmem 1000000",
                "slurm/job/step/memory.max": "max",
                "other/memory.max": "5",
            },
        ),
        (
            "4:memory:/docker/a/job\n3:cpu,cpuacct:/docker/a/job\n0::/",
            "1 0 0:1 /docker/a {0}/m rw - cgroup cgroup rw,memory\n2 0 0:2 / {0}/c rw - cgroup "
            "cgroup rw,cpu,cpuacct",
            {
                "m/memory.limit_in_bytes": "9223372036854771712",
                "m/job/memory.limit_in_bytes": "60000000",
                "m/job/memory.soft_limit_in_bytes": "1000",
                "m/job/memory.stat": "total_cache 40000000\ntotal_rss 10000000",
                "c/docker/cpu.cfs_quota_us": "100000",
                "c/docker/cpu.cfs_period_us": "100000",
                "c/docker/a/job/cpu.cfs_quota_us": "-1",
                "c/docker/a/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_the_tightest_real_limit_along_the_cgroup_path_counts(groups, mounts, files, tmp_path, monkeypatch):
    for name, text in (files | {"cgroup": groups, "mountinfo": mounts.format(tmp_path)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(resources, "_PROCESS", tmp_path)
    assert resources.cpu_count() == 1
    with pytest.raises(es.InputError, match="but 50 MB of memory is free"):
        es.sweep(DECAY, es.grid(life=np.linspace(1, 2, 1000), N=np.arange(2, 10_002)), ["X_final"], [0, 1])
