"""Tests of whether assignment to groups was random."""
