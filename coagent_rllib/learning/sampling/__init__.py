"""Vector envs, the sampler and the rollout, without torch."""
