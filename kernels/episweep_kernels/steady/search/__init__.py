"""Equilibria of any model, by numerical search.

It finds the disease-free state by relaxation, follows the endemic ones up from there, and explores the
faces of the orthant wherever the model leaves room for more.
"""
