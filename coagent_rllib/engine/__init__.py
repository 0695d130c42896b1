"""Runs a network in NumPy: one state, one step, and one loop with observers."""
