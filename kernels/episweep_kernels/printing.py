"""Expressions as Python source. Only the node types listed here can reach a kernel."""

from functools import reduce

import sympy as sp

from episweep_kernels.calculus import Magnitude, Positive, Select, Step

_FUNCTIONS = {
    sp.exp: "math.exp",
    sp.log: "math.log",
    sp.sin: "math.sin",
    sp.cos: "math.cos",
    sp.tanh: "math.tanh",
    sp.Abs: "abs",
    Magnitude: "abs",
}
_EXTREMES = {sp.Max: "maximum", sp.Min: "minimum"}


def python(e: sp.Expr) -> str:
    if e.is_Symbol:
        return e.name
    if e.is_number:
        return _number(e)
    if e.is_Add:
        return " + ".join(map(python, e.args)).replace("+ -", "- ")
    if e.is_Mul or _is_reciprocal(e):
        return _product(e)
    if e.is_Pow:
        return _power(e.base, e.exp)
    arguments = [python(argument) for argument in e.args]
    if isinstance(e, Select):
        return "where({} >= 0.0, {}, {})".format(*arguments)
    if isinstance(e, Step):
        return "where({} >= {}, 1.0, 0.0)".format(*arguments)
    if isinstance(e, Positive):
        return f"larger(0.0, {arguments[0]})"
    if e.func in _EXTREMES:
        return reduce(lambda a, b: f"{_EXTREMES[e.func]}({a}, {b})", arguments)
    return f"{_FUNCTIONS[e.func]}({arguments[0]})"


def _number(e: sp.Expr) -> str:
    text = repr(float(e)) if e.is_extended_real else "nan"
    return text.replace("nan", "math.nan").replace("inf", "math.inf")


def _product(e: sp.Expr) -> str:
    coefficient, factors = e.as_coeff_mul(rational=False)
    above = [_operand(f) for f in factors if not _is_reciprocal(f)]
    below = [_operand(f.base**-f.exp) for f in factors if _is_reciprocal(f)]
    if abs(coefficient) != 1 or not above:
        above.insert(0, _number(abs(coefficient)))
    text = ("-" if coefficient < 0 else "") + " * ".join(above)
    if len(below) > 1:
        return f"{text} / ({' * '.join(below)})"
    return " / ".join([text, *below])


def _power(base: sp.Expr, exponent: sp.Expr) -> str:
    if exponent == sp.S.Half:
        return f"math.sqrt({python(base)})"
    # Numba unrolls a small whole exponent into multiplications.
    whole = exponent.is_Integer and exponent <= 64
    return f"{_operand(base)} ** {exponent if whole else _operand(exponent)}"


def _is_reciprocal(e: sp.Expr) -> bool:
    return bool(e.is_Pow and e.exp.is_Number and e.exp < 0)


def _operand(e: sp.Expr) -> str:
    text = python(e)
    return text if e.is_Function or (e.is_Atom and not text.startswith("-")) else f"({text})"
