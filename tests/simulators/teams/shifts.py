"""One scripted task as a parallel env, an AEC env and a MultiAgentEnv. Each refuses an action that it did not ask for.

`early` leaves after step 2, and `late` comes after step 2. Every agent that is there earns its `PAY` on every step.
"""

from collections import Counter
from typing import ClassVar

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from pettingzoo import AECEnv, ParallelEnv
from ray.rllib.env.multi_agent_env import MultiAgentEnv

ASKED = ("early", "steady", "late", "steady", "late")  # on each step
PAY = {"steady": 3, "early": 30, "late": 300}
REWARDS = [11, 11, 101, 101, 101]
SEEN = Dict(time=Box(1, 9, (1,)), action_mask=Box(0, 1, (3,), np.int8))


class Script:
    decisions: ClassVar[Counter] = Counter()

    def __init__(self, config=None):
        self.possible_agents, self.truncates = list(PAY), (config or {}).get("truncates", False)

    def there(self):
        return [] if self.time == len(ASKED) else ["steady", "early" if self.time < 2 else "late"]

    def asked(self):
        return list(ASKED[self.time : self.time + 1])

    def observe(self, agent):
        return {"time": np.float32([self.time + 1]), "action_mask": np.int8(np.arange(3) != self.time % 3)}

    def seen(self, agents):
        return {agent: self.observe(agent) for agent in agents}

    def told(self, agents):
        return {agent: {"name": agent} for agent in agents} | {"elapsed": self.time / 2}

    def play(self, actions):
        assert list(actions) == self.asked()
        assert self.time % 3 not in actions.values(), "illegal action"
        self.decisions.update(list(actions))
        before = self.there()
        self.time += 1
        cut = {agent: self.truncates and not self.there() for agent in before}
        ended = {agent: agent not in self.there() and not cut[agent] for agent in before}
        return {agent: PAY[agent] for agent in before}, ended, cut


class WithSpaces(Script):
    metadata: ClassVar[dict] = {}

    def observation_space(self, agent):
        return SEEN

    def action_space(self, agent):
        return Discrete(3)


class ParallelShifts(WithSpaces, ParallelEnv):
    def told(self, agents):
        infos = super().told(agents)
        return infos | {agent: infos[agent] | {"acts": agent in self.asked()} for agent in agents}

    def reset(self, seed=None, options=None):
        self.time = 0
        self.agents = self.there()
        return self.seen(self.agents), self.told(self.agents)

    def step(self, actions):
        rewards, ended, cut = self.play(actions)
        self.agents = self.there()
        shown = {*rewards, *self.agents}
        return self.seen(shown), rewards, ended, cut, self.told(shown)


class TurnShifts(WithSpaces, AECEnv):
    def reset(self, seed=None, options=None):
        self.time, self._cumulative_rewards = 0, Counter()
        self._show({}, {}, {})

    def step(self, action):
        agent = self.agent_selection
        if self.terminations[agent] or self.truncations[agent]:
            rewards = dict(self.rewards)
            self._was_dead_step(action)
            self.rewards |= rewards  # left standing, as in Shimmy's games
        else:
            self._show(*self.play({agent: action}))

    def _show(self, rewards, ended, cut):
        self.agents = list(dict.fromkeys([*rewards, *self.there()]))
        self.rewards, self.terminations, self.truncations = (
            dict.fromkeys(self.agents, 0) | given for given in (rewards, ended, cut)
        )
        self.infos, self.agent_selection = self.told(self.agents), (self.asked() or self.agents)[0]
        self._accumulate_rewards()
        self._deads_step_first()


class RLlibShifts(Script, MultiAgentEnv):
    observation_space, action_space = SEEN, Discrete(3)

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return self.seen(self.asked()), self.told(self.asked())

    def step(self, actions):
        rewards, ended, cut = self.play(actions)
        shown = self.asked() + [agent for agent in rewards if agent not in self.there()]
        over = not self.there()
        ended["__all__"], cut["__all__"] = over and not self.truncates, over and self.truncates
        return self.seen(shown), rewards, ended, cut, self.told(shown)


def env(**config):
    """For `pettingzoo/tests.simulators.teams.shifts`."""
    return TurnShifts(config)
