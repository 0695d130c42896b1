"""Multi-agent envs as one Gymnasium env, in which a team acts."""
