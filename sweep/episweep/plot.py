"""Figures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from episweep.report.dynamics import bifurcation, phase_portrait, regime_map
from episweep.report.figures import elasticities, indices, response, trajectories

__all__ = [
    "bifurcation",
    "elasticities",
    "indices",
    "phase_portrait",
    "regime_map",
    "response",
    "trajectories",
]
