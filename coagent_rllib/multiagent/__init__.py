"""The PettingZoo envs."""
