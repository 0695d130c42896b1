"""Training with `hz`: a runner whose env is a device, and a learner in a process of its own."""
