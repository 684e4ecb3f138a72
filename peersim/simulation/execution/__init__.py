"""Replications in chunks, on this process, on workers or on a cluster."""
