"""The built-in models for acting alone, in NumPy, so that a trained policy runs where there is no torch."""
