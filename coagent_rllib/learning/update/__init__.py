"""From rollouts to new weights. `update.py` has the whole way."""
