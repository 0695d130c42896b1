"""Checks RLlib's settings, and turns them into ours."""
