"""Sampling and recovery of pulse streams."""

__version__ = "0.1.0"
