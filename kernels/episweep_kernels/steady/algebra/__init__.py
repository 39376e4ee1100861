"""Every equilibrium of a small rational model, as the roots of polynomials in one state each.

SymPy eliminates the states once, with the parameters left as symbols. A run's roots are then found with
bounds on their rounding errors. That makes its list of equilibria certain to be complete.
"""
