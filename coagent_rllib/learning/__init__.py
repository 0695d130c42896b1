"""Models, rollouts, credit, losses and the trained policy."""
