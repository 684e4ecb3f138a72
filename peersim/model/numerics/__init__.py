"""The compiled kernels, and the search for the likelihood's maximum."""
