"""The kernels of the steady-state solver.

Those in `forces` are traced from a model. The others call its `Field` by address, and so serve all models.
"""
