"""R0 and the disease-free state of a model: its new infections, its next-generation matrix, its formula."""
