"""SymPy expressions in, compiled functions over NumPy batches out.

`integration` follows a batch of runs through time; `steady` finds their R0 and equilibria. Both start
from a `System`, generate source that holds none of the user's names, and compile it through `cache`.
"""
