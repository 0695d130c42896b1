"""The RLlib plugin."""
