"""Sensitivity indices: `sample` reads a result, a method estimates, and `indices` guards and labels."""
