"""Works around what RLlib offers no hook for, and what differs between its releases."""
