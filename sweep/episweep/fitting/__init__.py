"""Fits a model to data: maximum likelihood, profile intervals and the posterior."""
