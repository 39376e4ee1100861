"""The stability of a delayed system's equilibria, from the roots of its characteristic equation."""
