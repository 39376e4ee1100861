"""What a result says about the parameters."""
