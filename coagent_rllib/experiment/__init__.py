"""Experiment files, runs, tuning and comparisons."""
