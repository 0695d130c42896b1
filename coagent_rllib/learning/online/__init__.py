"""The paper's online actor-critic."""
