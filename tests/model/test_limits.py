"""Text that would take for ever, or all the memory, is refused."""

import pytest

import episweep as es


def chain(step, count, first="X + k"):
    lines = (f"a{i + 1} = {step.replace('@', f'a{i}')}" for i in range(count))
    return "\n".join([f"a0 = {first}", *lines, f"X' = a{count}"])


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ("X' = 9^9^9", "no finite real value"),
        ("X' = exp(exp(exp(exp(9))))", "no finite real value"),
        ("X' = " + "(" * 5000 + "X" + ")" * 5000, "nested more than 40 deep"),
        ("X' = " + "-" * 5000 + "X", "nested more than 40 deep"),
        (chain("sin(@) + cos(@)", 60), "more than 100,000 parts"),
        (chain("sin(@)", 2000), "nested more than 100 deep"),
        (chain("@*@", 60, "1.000001"), "no finite real value"),
        (chain("abs(@ - k)", 60), "min, max and abs"),
        (chain("sin(@) + cos(@)", 13) + "".join(f"\nb{i} = a13" for i in range(999)), "2,000,000 parts"),
        ("X' = step(t - " + "*".join(f"(k + {i})" for i in range(1, 40)) + ")", "multiplies out"),
        ("X' = max(" + ", ".join(f"X^2 - {i}*k" for i in range(999)) + ")", "min, max and abs"),
        ("\n".join(f"X{i}' = 0" for i in range(1001)), "1,001 states"),
        ("X' = " + "X+" * 130_000 + "X", "the limit is 250,000"),
        ("X' = 0 #" + " " * 3_000_000, "too long"),
    ],
    ids=lambda value: value[:18],
)
def test_equations(equations, message):
    with pytest.raises(es.InputError, match=message) as caught:
        es.Model(equations, {"k": 1}, {"X": 1})
    assert len(str(caught.value)) < 600


def test_numbers_with_ever_more_digits_are_rounded():
    model = es.Model("X' = 0", {"k": "(((((1 + 1e-12)^64)^64)^64)^64)^64"}, {"X": 1})
    assert model.parameters["k"] == pytest.approx(1.0010743184911, rel=1e-12)  # exp(2^30·1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * 2_000_001, "too large"),
        ("a = " + "[" * 100_000, "nested too deep"),
        ("a." * 100_000 + "a = 1", "more than 40 parts"),
        ('equations = """\n' + "# a line\n" * 100_000 + "X' = k\n" + '"""', "line 100002: unknown name 'k'"),
    ],
    ids=lambda value: value[:18],
)
def test_files(text, message, tmp_path):
    (tmp_path / "m.toml").write_text(text)
    with pytest.raises(es.InputError, match=message):
        es.load_model(tmp_path / "m.toml")
