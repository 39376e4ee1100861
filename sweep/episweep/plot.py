"""Figures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from episweep.report.figures import indices, response, trajectories

__all__ = ["indices", "response", "trajectories"]
