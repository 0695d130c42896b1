"""Makes, wraps, checks and copies envs."""
