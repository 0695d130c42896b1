"""A trained network that acts on its own, without Ray and, unless it has a user's module, without torch."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from coagent_rllib.architectures import resolve
from coagent_rllib.engine.signals import UNFILTERED
from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.learning.models import ModelOptions, chooser
from coagent_rllib.learning.models.choosing import ActingModel
from coagent_rllib.learning.models.frozen.conversion import in_torch, with_weights
from coagent_rllib.learning.models.frozen.model import FrozenModel
from coagent_rllib.network.coagent import LAST_REWARD
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network
from coagent_rllib.parsing import values
from coagent_rllib.parsing.spaces import leaves
from coagent_rllib.policy import files
from coagent_rllib.policy.connectors import HOW_TO_PASS, Connectors, carried, rebuilt
from coagent_rllib.policy.realtime import Realtime
from coagent_rllib.simulators.vector_envs import CopyPlan

if TYPE_CHECKING:
    from coagent_rllib.learning.models import PolicyModel


class CoagentPolicy:
    """Acts with a trained network. Call `reset` at the start of each episode, and `act` once for each env step.

    Get one from `load`, `from_algorithm` or `untrained`.
    """

    def __init__(
        self,
        wiring: Wiring,
        models: Mapping[str, ActingModel],
        env: Mapping[str, Any] | None = None,
        connectors: Connectors | None = None,
        *,
        stepper: Stepper | None = None,
    ) -> None:
        self.wiring = wiring
        self.acting_models = dict(models)
        self.connectors = connectors or Connectors(wiring.observation_space)
        self.trained_on = env  # as `describe_env` gives it and with its `copies`, where that is known
        self._stepper = stepper or Stepper(wiring, 1, np.random.default_rng(), for_critic=False)
        self._takes_reward = LAST_REWARD in wiring.places or bool(self.connectors.running)
        self.reset()

    @classmethod
    def load(cls, path: str | os.PathLike[str], network: Network | None = None, config: Any = None) -> "CoagentPolicy":
        """Opens a policy folder, or the run folder or checkpoint that holds one.

        A file holds no code, so a network with Python objects, unlike their names, must be passed in again. So must
        the RLlib `config`, if it had connectors other than MeanStdFilter and FlattenObservations.
        """
        wiring, models, env, connectors = files.read(Path(path), network)
        if config is not None:
            connectors = rebuilt(config, wiring, connectors)
        elif connectors.need_code:
            warn(f"{connectors.obstacle}. Without them it does not act as it was trained. Use {HOW_TO_PASS}.")
        return cls(wiring, models, env, connectors)

    @classmethod
    def from_algorithm(cls, algorithm: Any) -> "CoagentPolicy":
        """Copies a live RLlib Algorithm's present weights, and its connectors with their state frozen."""
        if not hasattr(getattr(getattr(algorithm, "config", None), "learner_class", None), "policy"):
            raise CoagentError(f"{type(algorithm).__name__} is not an Algorithm that trains a coagent network.")
        results = algorithm.learner_group.foreach_learner(lambda learner: learner.policy())
        wiring, models, env = next(iter(results)).get()
        if wiring.env_state_space is not None:  # which only a critic reads
            wiring = Wiring(wiring.network, wiring.observation_space, wiring.action_space)
        if env is not None:
            mode = algorithm.config.gym_env_vectorize_mode
            copies = CopyPlan(algorithm.config.num_envs_per_env_runner, str(getattr(mode, "value", mode)).lower())
            env = {**env, "copies": copies.to_data()}
        return cls(wiring, models, env, carried(algorithm, wiring))

    @classmethod
    def untrained(
        cls, network: Network | Mapping[str, Any], observation_space: gym.Space, action_space: gym.Space
    ) -> "CoagentPolicy":
        """Makes a policy that has learned nothing yet: to measure latencies, or to run a network of functions."""
        for key, space in (("observation_space", observation_space), ("action_space", action_space)):
            if not isinstance(space, gym.Space):
                raise CoagentError(f"{key} must be a Gymnasium space, such as env.{key}, but is {brief(space)}.")
        wiring = Wiring(resolve(network), observation_space, action_space)
        options = ModelOptions()
        models: dict[str, ActingModel] = {}
        for name, blueprint in wiring.blueprints.items():
            own_module = blueprint.model.kind == "custom"
            models[name] = (
                with_weights(name, blueprint, options, None) if own_module else FrozenModel(blueprint, options, None)
            )
        return cls(wiring, models)

    @property
    def models(self) -> dict[str, "PolicyModel"]:
        """The models in torch. From the first look at them on, the policy acts with these."""
        models = {name: in_torch(name, model) for name, model in self.acting_models.items()}
        self.acting_models.update(models)
        return models

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_choosers": {}}  # they hold this policy's own generator and buffers

    @property
    def network(self) -> Network:
        return self.wiring.network

    def save(self, path: str | os.PathLike[str]) -> None:
        files.write(Path(path), self.wiring, self.acting_models, self.trained_on, self.connectors)

    def reset(self, seed: int | None = None) -> None:
        if seed is not None:
            # Not default_rng(seed): an env reset with the same seed would draw the same numbers.
            self._stepper.rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,)))
        self._stepper.restart()
        if self.connectors.running:
            self.connectors.running.reset()
        self._choosers: dict[bool, Any] = {}

    def act(
        self,
        observation: Any,
        info: Mapping[str, Any] | None = None,
        *,
        greedy: bool = False,
        reward: float | None = None,
    ) -> Any:
        """Returns the env's next action. `info` is needed only for the flags and masks in it, or by a connector.

        `greedy` takes each coagent's most likely output. Whether a coagent executes stays random.
        `reward` is the env's for the step which gave `observation`, for a coagent or a connector that reads rewards.
        """
        stepper, connectors = self._stepper, self.connectors
        if (choose := self._choosers.get(greedy)) is None:
            rng = None if greedy else stepper.rng
            choose = self._choosers[greedy] = filtered_chooser(self.acting_models, connectors, rng, one_row=True)
        if self._takes_reward and stepper.step[0]:
            reward = self._earn(reward, observation, info or {})
        if connectors.running:
            return connectors.running.step(stepper, choose, observation, info or {}, reward, not greedy)
        filters = connectors.filters
        seen = (
            filters.observation(connectors.observation_space, observation)
            if filters.change_observation
            else observation
        )
        stepper.observe_one(seen, info or {}, observation)
        stepper.decide(choose)
        return stepper.action_one()

    def _earn(self, reward: Any, observation: Any, info: Mapping[str, Any]) -> float | None:
        """Turns the env's reward into the team's, which is what coagents and connectors read in training."""
        if reward is None:
            if LAST_REWARD in self.wiring.places:
                raise CoagentError(f"a coagent reads {LAST_REWARD}. Pass it: act(observation, info, reward=reward).")
            return None
        reward = values.number(reward.item() if getattr(reward, "size", 0) == 1 else reward, "reward")
        if self.network.team_reward != "mean":
            reward = self._stepper.rewards.read_one(reward, observation, info)
        self._stepper.earn(reward)
        return reward

    def realtime(
        self,
        hz: float,
        workers: Mapping[str, Any] | None = None,
        *,
        timeout: float | None = None,
        clock: Any = None,
        deliver: str = "latency",
        on_failure: Callable[[str, Exception], Any] | None = None,
        record: str | os.PathLike[str] | None = None,
    ) -> Realtime:
        """Starts workers for the coagents with a latency, and returns this policy on a clock, once they are ready.

        `workers` gives each "process", "thread" or "ray". One that has not answered in `timeout` seconds is replaced.
        `clock` stands in for the module `time`, with its `monotonic()` and `sleep(seconds)`. With
        `deliver="arrival"`, an output shows as soon as it comes. `on_failure` gets a coagent's name and an error, in
        `act`. `record` names an MCAP file to write.
        """
        return Realtime(self, hz, workers, timeout, clock, deliver, on_failure, record)


def filtered_chooser(
    models: Mapping[str, ActingModel], connectors: Connectors, rng: np.random.Generator | None, one_row: bool = False
) -> Chooser:
    """Returns `chooser`, behind any filters of the coagents' inputs."""
    choose = chooser(models, rng, one_row)
    filters = connectors.filters
    if not filters.of_coagents:
        return choose
    return lambda node, inputs, state, rows: choose(node, filters.inputs(node.name, inputs), state, rows)


def as_seen_by(policy: CoagentPolicy, env: gym.Env) -> gym.Env:
    """Puts the env behind any filters of its observation, for code that steps the policy's network itself."""
    connectors, space = policy.connectors, policy.connectors.observation_space
    if connectors.need_code:
        raise CoagentError(
            f"{connectors.obstacle}, and only CoagentPolicy.act can run them. Call it in Python, after {HOW_TO_PASS}."
        )
    if not connectors.filters.change_observation:
        return env
    found, needed = ([(path, leaf.shape) for path, leaf in leaves(own)] for own in (env.observation_space, space))
    if found != needed:
        raise CoagentError(
            f"the env's observation_space is {brief(env.observation_space)}, but the policy's is {brief(space)}. "
            "Pass the env that the policy was trained on, with the same wrappers."
        )
    return _Filtered(env, partial(connectors.filters.observation, space), policy.wiring.observation_space)


class _Filtered(gym.Wrapper):
    def __init__(self, env: gym.Env, change: Callable[[Any], Any], space: gym.Space) -> None:
        super().__init__(env)
        self._change, self.observation_space = change, space

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        return self._change(observation), {**info, UNFILTERED: observation}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._change(observation), reward, terminated, truncated, {**info, UNFILTERED: observation}
