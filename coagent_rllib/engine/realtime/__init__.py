"""The engine on a real clock: the same steps, with workers that compute the outputs of slow coagents."""
