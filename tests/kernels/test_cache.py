"""The disk cache, with real processes."""

import math
import os
import subprocess
import sys

import pytest

SCRIPT = """
import logging
from episweep_kernels.cache import load
logging.basicConfig(level=logging.INFO)
kernel = load('''
import math
from episweep_kernels.jit import entry_point
@entry_point("float64(float64)", CACHE)
def decay(t):
    return math.exp(-2 * t)
''')
print(repr(kernel.decay(1.0)))
"""


def run(count=1, **environment):
    """How many of the processes compiled. Each must get the right answer, and all the same one."""
    environment = {key: str(value) for key, value in (os.environ | environment).items() if value is not None}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT], env=environment | {"PYTHONHASHSEED": str(i)}, **pipes
        )
        for i in range(count)
    ]
    outputs, logs = zip(*(process.communicate(timeout=300) for process in processes), strict=True)
    assert [process.returncode for process in processes] == [0] * count, logs
    (answer,) = set(outputs)
    assert float(answer) == pytest.approx(math.exp(-2), rel=1e-11)
    return sum("compiling" in log for log in logs)


def test_eight_cold_processes_compile_once_and_damage_is_repaired(tmp_path):
    assert run(8, EPISWEEP_CACHE=tmp_path) == 1
    (code,) = tmp_path.glob("*/__pycache__/*.nbc")
    written = code.stat().st_mtime_ns
    assert run(EPISWEEP_CACHE=tmp_path) == 0
    assert code.stat().st_mtime_ns == written
    code.write_bytes(code.read_bytes()[:1000])
    assert run(EPISWEEP_CACHE=tmp_path) == 1


def test_another_cpu_gets_its_own_kernel(tmp_path):
    assert run(EPISWEEP_CACHE=tmp_path) == run(EPISWEEP_CACHE=tmp_path, NUMBA_CPU_NAME="generic") == 1
    assert len(list(tmp_path.glob("*/kernel.py"))) == 2


def test_an_unwritable_home(tmp_path):
    home = tmp_path / "a file, so that not even root can write below it"
    home.touch()
    assert run(HOME=home, XDG_CACHE_HOME=None, EPISWEEP_CACHE=None) == 1
