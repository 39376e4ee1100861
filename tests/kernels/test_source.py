"""The generated source, and the machine code made from it."""

import os
import platform
import re
import subprocess
import sys

import pytest

import episweep as es


@pytest.mark.parametrize(("dt", "function"), [(0.1, "coast"), (None, "expand")])
def test_the_stages_compile_to_packed_vector_instructions_and_call_no_library(dt, function):
    model = es.Model("S' = -(1 + sin(t))*exp(-I)*S*I^p/(1 + I)\nI' = S - I", {"p": 1}, {"S": 1, "I": 1})
    kernel = {"CACHE": False, "__name__": "kernel"}
    exec(es.kernel_source(model, ["I_final"], dt=dt), kernel)
    ((_, assembly),) = kernel[function].inspect_asm().items()
    arm = platform.machine() in ("aarch64", "arm64")
    packed, scalar = (r"fdiv\S*\s+[vz]", r"fdiv\s+d") if arm else (r"divpd", r"divsd")
    assert len(re.findall(packed, assembly)) >= 4
    assert len(re.findall(scalar, assembly)) <= 7 * (dt is None)  # the step over each order
    # With a fixed step all lanes share the time, so one call of sin serves several.
    assert set(re.findall(r"\b(exp|log|pow|sin|cos)\b", assembly)) <= ({"sin"} if dt else set())


def test_every_process_generates_the_same_source():
    """Or none would find the others' kernels in the cache."""
    code = "import episweep as es; print(es.kernel_source(es.load_model('svlit'), ['R0', 'I', 'L_peak']))"
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first == second


def test_the_source_holds_no_name_or_value_of_the_users():
    def source(state, rate, value):
        model = es.Model(
            f"{state}' = {rate}*{state}*(1 - {state}) - {state}", {rate: value}, {state: 0.1}, [state]
        )
        return es.kernel_source(model, [state, f"{state}_peak", "R0", f"{state}_endemic"])

    assert source("I", "beta", 2) == source("__import__", "lambda", 3.5)
