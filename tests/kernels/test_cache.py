"""The disk cache, with real processes."""

import math
import os
import subprocess
import sys
from functools import partial

import pytest

SCRIPT = """
import ctypes, logging, math, os, platform
import llvmlite.binding
from episweep_kernels.cache import c_function
from episweep_kernels.jit import spliced

@spliced
def decay(x):
    x[0] = math.exp(-2 * x[0])

if "CPU" in os.environ:  # as on another node, whose environment is the same
    llvmlite.binding.get_host_cpu_name = lambda: "x86-64" if platform.machine() == "x86_64" else "generic"
logging.basicConfig(level=logging.INFO)
c_function(decay).ctypes(x := (ctypes.c_double * 1)(1.0))
print(repr(x[0]))
"""


@pytest.fixture
def run(tmp_path_factory):
    script = tmp_path_factory.mktemp("script") / "decay.py"
    script.write_text(SCRIPT)
    return partial(count_compilations, script)


def count_compilations(script, count=1, **environment):
    """How many of the processes compiled. Each must get the right answer, and all the same one."""
    environment = {key: str(value) for key, value in (os.environ | environment).items() if value is not None}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([sys.executable, script], env=environment | {"PYTHONHASHSEED": str(i)}, **pipes)
        for i in range(count)
    ]
    outputs, logs = zip(*(process.communicate(timeout=300) for process in processes), strict=True)
    assert [process.returncode for process in processes] == [0] * count, logs
    (answer,) = set(outputs)
    assert float(answer) == pytest.approx(math.exp(-2), rel=1e-11)
    return sum("compiling" in log for log in logs)


def test_eight_cold_processes_compile_once_and_damage_is_repaired(run, tmp_path):
    assert run(8, EPISWEEP_CACHE=tmp_path) == 1
    (code,) = tmp_path.glob("*/__pycache__/*.nbc")
    written = code.stat().st_mtime_ns
    assert run(EPISWEEP_CACHE=tmp_path) == 0
    assert code.stat().st_mtime_ns == written
    code.write_bytes(code.read_bytes()[:1000])
    assert run(EPISWEEP_CACHE=tmp_path) == 1


def test_another_cpu_gets_its_own_solver(run, tmp_path):
    assert run(EPISWEEP_CACHE=tmp_path) == run(EPISWEEP_CACHE=tmp_path, CPU="another") == 1
    assert len(list(tmp_path.glob("*/solver.py"))) == 2


def test_an_unwritable_home(run, tmp_path):
    home = tmp_path / "a file, so that not even root can write below it"
    home.touch()
    assert run(HOME=home, XDG_CACHE_HOME=None, EPISWEEP_CACHE=None) == 1
