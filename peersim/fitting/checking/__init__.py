"""Refitting on outcomes that are drawn from a fit."""
