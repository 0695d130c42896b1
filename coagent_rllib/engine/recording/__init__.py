"""Rollouts, and what fills them."""
