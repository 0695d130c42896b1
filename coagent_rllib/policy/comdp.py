"""The conjugate MDP of one coagent: the env and all other coagents, as that coagent meets them."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from coagent_rllib.engine.walk import Walk, one_by_one
from coagent_rllib.errors import CoagentError, brief, suggest
from coagent_rllib.learning.models import build_models
from coagent_rllib.learning.models.layers.user_module import copied
from coagent_rllib.network.network import Network
from coagent_rllib.parsing import values
from coagent_rllib.pettingzoo.game import Game
from coagent_rllib.policy.connectors import Connectors
from coagent_rllib.policy.trained import CoagentPolicy, as_seen_by, filtered_chooser
from coagent_rllib.simulators.registry import make_env
from coagent_rllib.simulators.teams.joint import joined


def comdp(
    env: gym.Env | str, policy: CoagentPolicy | Network | Mapping[str, Any], coagent: str, gamma: float = 1.0
) -> "CoMDP":
    """Makes a Gymnasium env in which `coagent` acts alone, while a frozen copy of `policy` runs the others.

    `policy` may be a network, whose coagents then keep their given logits or their untrained weights. Of a population,
    name one unit, such as `NAME_0`. Closing the result closes `env`.

    One step leads from an execution to the next, or to the episode's end. Its observation is the coagent's encoded
    inputs, and its action the coagent's output. Its reward is the discounted sum on the way, less all execution costs.
    Its info has:

    - `discount`: `gamma` to the power of the env's time on the way. That is the sum of the durations, or the number of
      env steps if the network has no `duration`.
    - `env_steps` and `env_reward`: the env steps on the way, and the plain sum of their rewards.
    - `executes`: whether the next action counts. An episode in which the coagent never executes has one step.
    - `action_mask`, if the coagent has one. The mask also ends the observation.

    What happens before the first execution counts in the first step. At a time limit, the last observation holds the
    inputs that would have come next. `reset` and `step` run until the coagent executes, so give `env` a time limit.
    """
    return CoMDP(_Others(env, policy, coagent), values.number(gamma, "gamma", 0, 1))


class CoMDP(gym.Env):
    """One step leads from an execution to the next. Its reward is the discounted reward between them.

    With d the `discount` in each step's info, E[r₀ + d₀ r₁ + d₀ d₁ r₂ + ...] is the network's J. What comes
    before the first execution belongs to the first step, and an episode with none has one step.
    """

    def __init__(self, game: "_Others", gamma: float) -> None:
        self._game, self.gamma = game, gamma
        self.observation_space, self.action_space = game.observation_space(game.agent), game.action_space(game.agent)
        self.metadata = {key: game.metadata[key] for key in ("render_modes", "render_fps") if key in game.metadata}
        self.render_mode = game.render_mode

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._game.begin(seed, options)
        self._game.play(self.gamma)
        return self._game.view()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        game = self._game
        game.answer(action)
        game.play(self.gamma)
        reward, report = game.settle()
        observation, info = game.view()
        return observation, reward, game.terminated, game.truncated, info | report

    def render(self) -> Any:
        return self._game.render()

    def close(self) -> None:
        self._game.close()


class _Others(Game):
    """Plays every turn but those on which one agent executes."""

    def __init__(self, env: gym.Env | str, policy: CoagentPolicy | Network | Mapping[str, Any], agent: str) -> None:
        env = joined(env)
        if isinstance(policy, CoagentPolicy) and isinstance(env, gym.Env | str):
            env = as_seen_by(policy, make_env(env, {}) if isinstance(env, str) else env)
        super().__init__(env, policy.network if isinstance(policy, CoagentPolicy) else policy)
        if isinstance(policy, CoagentPolicy):
            for key in ("observation_space", "action_space"):
                if (found := getattr(self.wiring, key)) != (needed := getattr(policy.wiring, key)):
                    raise CoagentError(
                        f"the env's {key} is {brief(found)}, but the policy's is {brief(needed)}. "
                        "Pass the env that the policy was trained on, with the same wrappers."
                    )
        self.agent = values.text(agent, "coagent")
        if self.agent not in self.seats:
            if units := self.members.get(self.agent):
                problem = f"coagent {agent!r} is a population. Name one of its units, such as {units[0]!r}."
            elif self.agent in self.wiring.fixed:
                problem = f"coagent {agent!r} is a function, so it has nothing to learn."
            else:
                problem = f"the network has no coagent {brief(agent)}. {suggest(agent, self.seats)}"
            raise CoagentError(problem, ("coagent",))
        self._node, self._unit = self.seats[self.agent]
        if self._node.coagent.execute.to_data() == 0 and not self._node.coagent.execute_first:
            raise CoagentError(f"coagent {agent!r} never executes, so it has nothing to learn.", ("coagent",))
        self._models = copied(policy.models) if isinstance(policy, CoagentPolicy) else build_models(self.wiring)
        self._connectors = (
            policy.connectors if isinstance(policy, CoagentPolicy) else Connectors(self.env.observation_space)
        )
        self.walk = Walk(self.stepper, *one_by_one(self.wiring, [self._node.name]))
        self.walk.choose = filtered_chooser(self._models, self._connectors, self.stepper.rng)

    @property
    def over(self) -> bool:
        return self.terminated or self.truncated

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> None:
        self._begin(seed, options)
        if seed is not None:
            self.walk.choose = filtered_chooser(self._models, self._connectors, self.stepper.rng)
        self._answered = False
        self._open_account()

    def play(self, gamma: float) -> None:
        """Goes on until the agent executes or the episode ends."""
        while not self.over:
            if self._answered:
                self.walk.answer()
                self._add_to_account(self._end_atomic_step()[self._node.channel], gamma)
            if self.over:
                self.walk.take_turns_before()  # so that a time limit is bootstrapped from inputs that are up to date
                return
            self.walk.ask()
            # For the other units of its population. `answer` overwrites its own.
            self.stepper.execute(self._node, self.walk.choose)
            self._answered = not self.stepper.executed[self._node.name][0, self._unit]
            if not self._answered:
                return

    def answer(self, action: Any) -> None:
        self._require_episode()
        if not self.over:
            self.stepper.drawn[self._node.name][0, self._unit] = self._node.output.raw(action, "the action")
            self._answered = True

    def view(self) -> tuple[np.ndarray, dict[str, Any]]:
        return self._local_state(self._node), self._info(self.agent, not self.over)

    def settle(self) -> tuple[float, dict[str, Any]]:
        """Returns the reward since the last call, and what else the step reports."""
        reward = self._reward
        report = {"discount": self._discount, "env_steps": self._env_steps, "env_reward": self._env_return}
        self._open_account()
        if self.over:
            self.agents = []
        return reward, report

    def _open_account(self) -> None:
        self._reward, self._discount, self._env_steps, self._env_return = 0.0, 1.0, 0, 0.0

    def _add_to_account(self, reward: float, gamma: float) -> None:
        self._reward += self._discount * reward
        if self.last_transition is not None:
            self._discount *= gamma**self.duration
            self._env_steps += 1
            self._env_return += self.env_reward
