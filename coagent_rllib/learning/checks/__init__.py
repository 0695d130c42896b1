"""Looks at training for the known causes of not learning."""
