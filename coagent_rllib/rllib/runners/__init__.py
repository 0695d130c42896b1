"""The two samplers as RLlib runners."""
