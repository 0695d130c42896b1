"""A network and an env as a PettingZoo env, whose agents are the coagents."""
