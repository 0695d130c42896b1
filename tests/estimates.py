"""Training's own gradient over whole episodes, for tests to hold against the exact one."""

from coagent_rllib.analysis.gradcheck import Tally
from coagent_rllib.learning.update.update import theorem


def estimate_gradient(rollouts, wiring, models, gamma):
    tally = Tally(wiring)
    tally.add_rollouts(rollouts, wiring, models, None, theorem(wiring, gamma))
    return tally.estimate()
