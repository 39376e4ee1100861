"""Checks a sweep, runs it in chunks, and labels and stores its result."""
