"""Whole tasks: running and opening studies, replicating the paper, and planning for power."""
