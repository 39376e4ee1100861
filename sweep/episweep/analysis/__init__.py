"""What a model or a result says about equilibria, thresholds and the parameters."""
