"""Learning with `hz`, in real time. A run mostly waits, so all seeds run at once."""
