"""Figures of results. Each function draws on `ax`, or on a new figure, and returns the axes."""

from episweep.report.dynamics import bifurcation, phase_portrait, regime_map
from episweep.report.figures import heatmap, histogram, response, trajectories
from episweep.report.ranking import elasticities, indices, indices_along, morris, prcc

__all__ = [
    "bifurcation",
    "elasticities",
    "heatmap",
    "histogram",
    "indices",
    "indices_along",
    "morris",
    "phase_portrait",
    "prcc",
    "regime_map",
    "response",
    "trajectories",
]
