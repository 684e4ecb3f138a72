"""What is computed from a fit on request: tests, intervals, the multiplier and the profile."""
