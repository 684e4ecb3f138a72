"""Numerical tools that know nothing of the model: compilation, linear algebra and sums."""
