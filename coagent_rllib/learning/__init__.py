"""Models, and the two ways to train them: the batched update and the online actor-critic."""
