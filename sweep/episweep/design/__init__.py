"""Designs: which values each run of a sweep takes."""
