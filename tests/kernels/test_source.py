"""The generated source, and the machine code made from it."""

import platform
import re

import pytest

import episweep as es


@pytest.mark.parametrize(("dt", "function", "stages"), [(0.1, "coast", 4), (None, "attempt", 5)])
def test_the_stage_loops_compile_to_packed_vector_instructions(dt, function, stages):
    source = es.kernel_source(es.load_model("svlit"), ["I_final"], dt=dt)
    kernel = {"CACHE": False, "__name__": "kernel"}
    exec(source, kernel)
    ((_, assembly),) = kernel[function].inspect_asm().items()
    arm = platform.machine() in ("aarch64", "arm64")
    packed, scalar = (r"fdiv\S*\s+[vz]", r"fdiv\s+d") if arm else (r"divpd", r"divsd")
    # Each stage divides once, by 1 + omega*I. Only h/6, outside the loops, may be a scalar division.
    loops = re.split(r"^\.?LBB\w+:", assembly, flags=re.MULTILINE)
    assert sum(bool(re.search(packed, loop)) for loop in loops) >= stages
    assert len(re.findall(scalar, assembly)) <= 1


def test_the_source_holds_no_name_or_value_of_the_users():
    def source(state, rate, value):
        model = es.Model(
            f"{state}' = {rate}*{state}*(1 - {state}) - {state}", {rate: value}, {state: 0.1}, [state]
        )
        return es.kernel_source(model, [state, f"{state}_peak", "R0", f"{state}_endemic"])

    assert source("I", "beta", 2) == source("__import__", "lambda", 3.5)
