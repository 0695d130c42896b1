"""The exact gradient, statistics and plots."""
