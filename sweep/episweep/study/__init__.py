"""Studies: several sweeps of a model, described in one file and run by one command."""
