"""Scenarios, and what they avert."""

import numpy as np
import pytest
import xarray as xr

import episweep as es

MODEL = es.Model(
    "X' = a*(1 - u) + b + c",
    {"a": 2, "b": 3, "u": 0, "c": "b/3"},
    {"X": 0},
    scenarios={"low": {"b": 0}, "high": {"b": 6, "u": 1}},
)


def test_scenarios_set_numbers_formulas_and_relative_changes(tmp_path):
    given = {
        "none": {},
        "masks": {"u": 0.25},
        "half": {"a": "a/2", "c": "2*c + a"},
        "start": {"X_initial": "b"},
    }
    design = es.grid(a=[2, 4]) * es.scenarios(given, "low")
    result = es.sweep(MODEL, design, ["X_final"], [0, 1], chunk_size=3)
    np.testing.assert_allclose(result["X_final"], [[6, 5.5, 8, 9, 2], [8, 7, 11, 11, 4]])
    assert result["scenario"].values.tolist() == [*given, "low"]
    assert result["u"].values.tolist() == [0, 0.25, 0, 0, 0]
    xr.testing.assert_equal(
        es.sweep(MODEL, design, ["X_final"], [0, 1], out=tmp_path / "r.nc").load(), result
    )
    with pytest.raises(es.InputError, match="differs in design"):
        es.sweep(
            MODEL,
            es.grid(a=[2, 4]) * es.scenarios(given | {"half": {"a": "a/3"}}, "low"),
            ["X_final"],
            [0, 1],
            out=tmp_path / "r.nc",
        )


def test_a_scenario_changes_a_matrix():
    groups = {"age": {"index": ["a", "b"], "labels": ["young", "old"]}}
    model = es.Model("X[a]' = sum(C[a,b], b)", {"C": [[1, 2], [3, 4]]}, {"X": 0}, groups=groups)
    given = {"none": {}, "half": {"C": "C/2", "C[old,old]": 0}, "other": {"C": np.eye(2)}}
    np.testing.assert_allclose(
        es.sweep(model, es.scenarios(given), ["X_final"], [0, 1])["X_final"], [[3, 7], [1.5, 1.5], [1, 1]]
    )


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_indices_are_those_of_the_benefit(is_lazy, tmp_path, monkeypatch):
    monkeypatch.setattr("episweep.analysis.comparison._MOST_IN_MEMORY", 0)
    sample = es.sobol({"a": es.uniform(1, 2), "b": es.uniform(0, 100)}, n=8192)
    design = es.scenarios({"masks": {"u": 0.25}, "none": {}}) * sample
    result = es.sweep(MODEL, design, ["X_final", "X"], [0, 2], out=tmp_path / "r.nc" if is_lazy else None)
    averted = es.compare(result, baseline="none")
    np.testing.assert_allclose(averted["X_final_averted"], [result["a"] / 2])
    np.testing.assert_allclose(
        averted["X_averted_percent"][0].T,
        [0 * result["a"], 25 * result["a"] / (result["a"] + 4 / 3 * result["b"])],
    )
    np.testing.assert_allclose(
        es.sensitivity(averted, ["X_final_averted"])["X_final_averted"]["ST"], [[1, 0]], atol=1e-3
    )


def test_a_failure_of_the_baseline_marks_the_comparison():
    with pytest.warns(es.RunWarning, match="went negative"):
        averted = es.compare(es.sweep(MODEL, es.scenarios({"bad": {"b": -9}}, "high"), ["X_final"], [0, 1]))
    assert averted["status"] == 2 and averted["X_final_averted"].isnull()


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (lambda: es.scenarios("low", "hihg"), "did you mean 'high'"),
        (lambda: es.scenarios("low", "low"), "repeated"),
        (lambda: es.scenarios({"x": {"aa": 1}}), "did you mean 'a'"),
        (lambda: es.scenarios("low", "high") * es.grid(b=[1, 2]), r'varies \'b\' twice.*"0.5\*b"'),
        (lambda: es.scenarios({"x": {"X_initial": "1 - a"}}) * es.grid(a=[0, 2]), "below its min"),
        (lambda: es.scenarios("low"), "only scenario"),
        (lambda: es.grid(a=[1]), "no scenarios to compare"),
    ],
)
def test_errors(design, message):
    with pytest.raises(es.InputError, match=message):
        es.compare(es.sweep(MODEL.with_values(a=0.5), design(), ["X_final"], [0, 1]))
