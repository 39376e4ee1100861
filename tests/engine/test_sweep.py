import io
import json
import os
import shutil
import subprocess
import sys
import time
import tomllib

import numpy as np
import pytest
import xarray as xr

import episweep as es
from episweep.engine.job import Job
from episweep.engine.scheduling import read_threads
from textbook import DECAY

OUTPUTS = ["X", "X_final", "X_integral", "X_peak_time"]
TIMES = [1, 2, 4]


def test_a_grid_is_labelled_and_formulas_follow_it():
    result = es.sweep(DECAY, es.grid(life=[1, 2, 5], N=[2, 3]), OUTPUTS, TIMES)
    assert result["X"].dims == ("life", "N", "time")
    exact = (result["N"] - 1) * np.exp(-(result["time"] - 1) / result["life"])
    np.testing.assert_allclose(result["X"], exact.transpose(*result["X"].dims), rtol=1e-6)
    assert result["life"].attrs == {"long_name": "mean life", "units": "days"}
    assert result["X_integral"].attrs == {"long_name": "time integral of alive (X)", "units": "person days"}


def test_a_table_overrides_formulas_and_can_be_crossed():
    result = es.sweep(DECAY, es.grid(k=[0, 1]) * es.table({"X_initial": [5, 6, 7]}), OUTPUTS, TIMES)
    assert (result["X_final"].dims, result["X_initial"].dims) == (("k", "run"), ("run",))
    np.testing.assert_allclose(result["X_final"], np.outer([1, np.exp(-3)], [5, 6, 7]), rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": es.grid(lif=[1])}, "did you mean 'life'"),
        ({"design": es.grid(X=[1])}, "X_initial"),
        ({"design": es.grid(life=[1, 101])}, "101.0, above its max of 100"),
        ({"design": es.sobol({"life": es.uniform(-1, 1)}, n=2)}, "-1.0, below its min of 0"),
        ({"design": es.grid(N=[2, 0.5])}, "X_initial = N - 1 is -0.5"),
        ({"design": es.grid(life=[1, 0])}, "k = 1/life is inf"),
        ({"design": {"life": [1]}}, "grid, table or sobol"),
        ({"outputs": ["X_peek"]}, "did you mean 'X_peak'"),
        ({"outputs": ["life"]}, "is a parameter"),
        ({"outputs": []}, "no outputs"),
        ({"times": None}, "needs times"),
        ({"times": [0, 2, 1]}, "out of order: 1 follows 2"),
        ({"times": [0, 0]}, "out of order"),
        ({"times": 10}, r"\[0, 10\]"),
        ({"times": [0, np.inf]}, "finite"),
        ({"method": "rk45"}, "did you mean 'rk4'"),
        ({"rtol": 0}, "between"),
        ({"dt": -1}, "above 0"),
        ({"dt": 1e-9}, "max_steps"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_input_is_refused_before_any_work(changes, message, monkeypatch):
    monkeypatch.delattr(Job, "run")
    arguments = {"design": es.grid(life=[1]), "outputs": OUTPUTS, "times": TIMES} | changes
    with pytest.raises(es.InputError, match=message):
        es.sweep(DECAY, **arguments)


def test_a_name_that_the_result_needs_for_itself():
    model = es.Model("X' = -time", {"time": 1}, {"X": 1})
    with pytest.raises(es.InputError, match="two things named 'time'"):
        es.sweep(model, es.grid(time=[1]), ["X"], TIMES)


def test_a_file_holds_the_result_and_enough_to_rerun_it(tmp_path):
    design = es.sobol({"life": es.uniform(1, 2)}, n=4, seed=3)
    with es.sweep(
        DECAY.with_values(N=4), design, OUTPUTS, TIMES, rtol=1e-8, out=tmp_path / "new" / "r.nc"
    ) as stored:
        assert (stored.attrs["format_version"], stored.attrs["seed"]) == (1, 3)
        assert json.loads(stored.attrs["versions"])["numpy"] == np.__version__
        (axis,) = json.loads(stored.attrs["design"])
        again = es.sweep(
            es.Model(**tomllib.loads(stored.attrs["model"])),
            es.sobol({"life": es.uniform(*axis["vary"]["life"]["uniform"])}, axis["n"], axis["seed"]),
            json.loads(stored.attrs["outputs"]),
            stored["time"],
            **json.loads(stored.attrs["solver"]),
        )
        xr.testing.assert_identical(stored, again)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["r.nc"]


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs netCDF's command-line tools")
def test_ncdump_reads_a_result(tmp_path):
    es.sweep(DECAY, es.grid(life=[1, 2]), OUTPUTS, TIMES, out=tmp_path / "r.nc").close()
    dump = subprocess.run(["ncdump", tmp_path / "r.nc"], capture_output=True, text=True, check=True).stdout
    for line in ("double X(life, time)", 'X:units = "person"', "status:flag_meanings", "life = 1, 2 ;"):
        assert line in dump


def test_another_studys_file_is_kept_unless_told_otherwise(tmp_path):
    path, notes = tmp_path / "r.nc", tmp_path / "notes.txt"
    notes.write_text("mine")
    es.sweep(DECAY, es.grid(life=[1, 2, 3]), OUTPUTS, TIMES, out=path).close()
    before = path.read_bytes()
    with pytest.raises(es.InputError, match=r"differs in design.*overwrite=True"):
        es.sweep(DECAY, es.grid(life=[1, 2.5, 3]), OUTPUTS, TIMES, out=path)
    with pytest.raises(es.InputError, match="no result"):
        es.sweep(DECAY, es.grid(life=[1]), OUTPUTS, TIMES, out=notes)
    assert (path.read_bytes(), notes.read_text()) == (before, "mine")
    with es.sweep(DECAY, es.grid(life=[4]), OUTPUTS, TIMES, out=path, overwrite=True) as result:
        assert result["life"].values.tolist() == [4]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_workers_follow_the_cpu_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert read_threads(None).count == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_progress_only_in_a_terminal(terminal, monkeypatch):
    screen, run = io.StringIO(), Job.run
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(Job, "run", lambda *arguments: time.sleep(0.6) or run(*arguments))
    es.sweep(DECAY, es.grid(life=[1, 2]), OUTPUTS, TIMES, workers=1, chunk_size=1)
    assert ("100%" in screen.getvalue()) == terminal
