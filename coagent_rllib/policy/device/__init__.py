"""Training on a device that cannot pause: the actor's process, and the fragments that it hands to the learner."""
