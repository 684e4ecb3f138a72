"""A study's tables and plots, for any design."""
