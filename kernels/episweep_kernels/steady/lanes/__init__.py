"""The kernels of the steady-state solver. They call a model's `Field` by its address, and so serve all models."""
