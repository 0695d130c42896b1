"""The vector sampler as an RLlib runner, and what turns the samples of either runner into rollouts."""
