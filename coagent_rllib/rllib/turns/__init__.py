"""The PettingZoo route: the env, the policy mapping, the mask callback and their runner."""
