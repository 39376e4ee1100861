"""Every equilibrium of a small rational model, as the roots of polynomials in one state each.

SymPy eliminates the states once, with the parameters left as symbols. The kernel reads the polynomials
from tables, bounds its rounding errors, and passes on any run that it cannot decide.
"""
