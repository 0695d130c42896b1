"""A network bound to an env's spaces: where each input lies, and what shape each model has."""
