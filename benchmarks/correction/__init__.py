"""A learned correction for a slow planner."""
