"""Covariance matrices, tests and confidence sets."""
