"""The paper's learner: online actor-critic with accumulating traces (Sutton and Barto 2018, section 13.6).

After env step t, with v the shared critic and the sum over that step's executions:

    δ = reward − execution costs + γ · v(next observation) − v(observation)
    z_v ← γλ · z_v + ∇v                 v   moves by critic_lr · δ · z_v
    z_i ← γλ · z_i + γ^t · Σ ∇ ln π_i    θ_i moves by lr_i · δ · z_i

Where env steps have a duration, γ and λ are raised to it, and t is the elapsed time.

It trains tabular and linear models, and normalises nothing. A linear model's default step size is divided by its number
of input components, plus one. The critic is a table for a discrete observation of at most 10,000 values, and linear
otherwise. It sees only the observation and any flags, so with λ < 1 the update is biased where held outputs carry
information. Traces begin at a start, so λ must outlast a latency. Trials share nothing: a run's figures are means over
them, and it saves the first one's policy.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.engine.agent_returns import AgentReturns
from coagent_rllib.engine.blackboard import execution_cost
from coagent_rllib.engine.loop import Loop
from coagent_rllib.engine.transition import AtomicStep, Observer, Transition
from coagent_rllib.errors import CoagentError, NonFiniteError, warn
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.online.actors import Actor, observation_critic
from coagent_rllib.learning.online.settings import ActorCriticSettings, require_trainable
from coagent_rllib.learning.update.credit import discount_weights
from coagent_rllib.learning.update.lambda_warning import warn_of_lost_trace
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.parsing import values
from coagent_rllib.simulators.copies import env_seeds

_FADED = 0.1


class ActorCritic(Observer):
    """Runs one independent trial in each env of `env`. `env_steps` counts the steps that each has learnt from."""

    def __init__(
        self, env: VectorEnv, wiring: Wiring, settings: ActorCriticSettings | None = None, seed: int | None = None
    ) -> None:
        self.wiring = wiring
        self.settings = settings or ActorCriticSettings()
        self.trials = env.num_envs
        lr = self.settings.lr
        rates = lr if isinstance(lr, Mapping) else dict.fromkeys(wiring.blueprints, lr)
        require_trainable(wiring, rates, self.trials)
        for name, node in wiring.learners.items():
            longest = 0 if node.coagent.latency.signal else node.coagent.latency.high
            if (left := self.settings.lambda_ ** (longest / wiring.network.substeps)) < _FADED:
                warn(
                    f"actor_critic's trace of coagent {name!r} fades to {left:.2g} before its output is delivered, so "
                    "it will hardly learn. Raise lambda_, or use ppo or pg, whose credit begins at the delivery."
                )
        self._actors = {name: Actor(shape, self.trials, rates.get(name)) for name, shape in wiring.blueprints.items()}
        self._critic, self._observed = observation_critic(wiring, self.trials, self.settings.critic_lr)
        self._parts = {"critic": self._critic} | {
            f"{key}/{name}": part for name, actor in self._actors.items() for key, part in actor.parts.items()
        }
        self._loop = Loop(env, wiring, np.random.default_rng(), self)
        self._stepper = self._loop.stepper
        self._entropy = np.random.SeedSequence(seed).entropy
        self._everyone = np.arange(self.trials)
        self.env_steps = np.zeros(self.trials, np.int64)
        self.agent_returns = AgentReturns()
        self._running = False

    def run(self, env_steps: int) -> np.ndarray:
        """Steps every env that often. Returns [K, 3]: the trial, return and length of each finished episode."""
        if not self._running:
            self._reset()
        finished = [np.zeros((0, 3))]
        durations = [np.zeros(0)]
        for _ in range(values.whole(env_steps, "env_steps", 0)):
            finished.append(self._env_step(valid := ~self._loop.copies.resetting)[0])
            if self.wiring.network.duration is not None:
                durations.append(self._stepper.duration[:1][valid[:1]])
        warn_of_lost_trace(np.concatenate(durations), self.wiring, self.settings.lambda_)
        return np.concatenate(finished)

    def episodes(self, count: int) -> np.ndarray:
        """Runs exactly `count` new and whole episodes in each trial, as `run` does. A trial that is through waits."""
        return self._episodes(np.full(self.trials, values.whole(count, "count", 0)))

    def _episodes(self, left: np.ndarray) -> np.ndarray:
        self._reset()
        self._running = False
        wanted = left > 0
        finished = [np.zeros((0, 3))]
        while left.any():
            episodes, fresh = self._env_step(wanted)
            finished.append(episodes)
            done = np.zeros(self.trials, bool)
            done[episodes[:, 0].astype(int)] = True
            left = left - done
            wanted = (wanted & ~done) | (fresh & (left > 0))
        return np.concatenate(finished)

    def models(self, trial: int = 0) -> dict[str, PolicyModel]:
        trial = values.whole(trial, "trial", 0, self.trials - 1)
        return {name: actor.model(trial) for name, actor in self._actors.items()}

    def start_from(self, models: Mapping[str, PolicyModel]) -> None:
        """Gives every trial the weights of those policies. It is the inverse of `models`."""
        for name, model in models.items():
            parts = self._actors[name].parts
            arrays = [p.detach().numpy() for p in model.body.parameters()]
            weights = parts["weights"].weights
            if model.blueprint.model.kind == "tabular":
                table = arrays[0].reshape(model.blueprint.units, weights.shape[1], -1)
                weights[:] = table.swapaxes(0, 1).reshape(weights.shape[1:])
            else:
                weights[:, :-1], weights[:, -1] = arrays[0].reshape(weights.shape[2], -1).T, arrays[1].ravel()
            if model.log_std is not None:
                parts["log_std"].weights[:] = model.log_std.detach().numpy().ravel()

    def get_state(self) -> dict[str, np.ndarray]:
        """Copies the weights and counters. The first axis of each is the trial."""
        return {key: array.copy() for key, array in self._state().items()}

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        """Loads a saved state. An env's own cannot be saved, so every trial goes on with a new episode."""
        mine = self._state()
        for key in sorted(mine.keys() | state.keys()):
            found, needed = (np.shape(side[key]) if key in side else "none" for side in (state, mine))
            if found != needed:
                raise CoagentError(
                    f"the saved state does not fit: for {key!r} it has the shape {found}, but this learner has "
                    f"{needed}. Use the network, the env and the number of trials that it was saved with."
                )
        for key, array in mine.items():
            array[:] = state[key]
        self._running = False

    def _state(self) -> dict[str, np.ndarray]:
        return {"env_steps": self.env_steps} | {key: part.weights for key, part in self._parts.items()}

    def _reset(self) -> None:
        # Keyed by progress, so that a restored learner does not draw the numbers of its first steps again.
        seeds = np.random.SeedSequence(self._entropy, spawn_key=(int(self.env_steps.sum()),))
        for_envs, for_network = seeds.spawn(2)
        self._stepper.rng = np.random.default_rng(for_network)
        self._loop.seed(env_seeds(for_envs, self.trials))
        self._loop.reset()
        self._running = True
        for part in self._parts.values():
            part.traces[:] = 0

    def _choose(self, node: Node, inputs: np.ndarray, state: np.ndarray, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        stepper, settings = self._stepper, self.settings
        weight = stepper.executed[node.name][rows].astype(np.float32)
        if settings.discount_weighting and settings.gamma < 1:
            network = self.wiring.network
            time = None if network.duration is None else stepper.time[rows, None]
            weight *= discount_weights(stepper.step[rows, None], network.substeps, settings.gamma, time)
        with np.errstate(over="ignore", invalid="ignore"):  # `_learn` says which weights overflowed
            return self._actors[node.policy].act(inputs, self._everyone[rows], weight, stepper.rng), state

    def _value(self, mark: bool = False) -> np.ndarray:
        where = self._critic.locate(self._observed(self._stepper.board), self._everyone)
        if mark:
            self._critic.mark(where, self._everyone, np.ones((self.trials, 1), np.float32))
        return self._critic.read(where, self._everyone)[:, 0]

    def on_atomic_step(self, step: AtomicStep) -> None:
        self._expected += execution_cost(self.wiring, step.executed, (self.trials,))

    def on_env_step(self, transition: Transition) -> None:
        ended = transition.done.nonzero()[0]
        self._finished = np.stack([ended, transition.returns[ended], transition.lengths[ended]], axis=1)
        if transition.agent_returns is not None:
            for returns in transition.agent_returns[ended].tolist():
                self.agent_returns.add(dict(zip(transition.agents, returns, strict=True)))
        self._bootstrap = np.where(transition.unfinished, self._value(), 0) if transition.unfinished.any() else 0

    def _env_step(self, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lets the `valid` trials learn from one step. Returns the finished episodes, and which trials begin anew."""
        loop, gamma = self._loop, self.settings.gamma
        with np.errstate(over="ignore", invalid="ignore"):
            loop.valid = valid
            self._expected = self._value(mark=True).astype(np.float64)
        transition, fresh = loop.step(self._choose)
        self.env_steps += valid
        duration: Any = 1.0 if self.wiring.network.duration is None else self._stepper.duration
        with np.errstate(over="ignore", invalid="ignore"):
            onward = gamma**duration * np.where(transition.done, self._bootstrap, self._value()).astype(np.float64)
            error = np.where(valid, transition.reward + onward - self._expected, 0)
            self._learn(error, (gamma * self.settings.lambda_) ** duration * (valid & ~transition.done))
        return self._finished, fresh

    def _learn(self, error: np.ndarray, decay: np.ndarray) -> None:
        for key, part in self._parts.items():
            part.learn(error, decay)
            if not np.isfinite(part.weights).all():
                trial = np.argwhere(~np.isfinite(part.weights))[0, 0]
                policy = key.partition("/")[2]
                who = f"coagent {self.wiring.members[policy][0].name!r}" if policy else "the critic"
                raise NonFiniteError(
                    f"{who} has a weight that is not finite, after {self.env_steps[trial]:,} env steps of trial "
                    f"{trial}. Lower {'its lr' if policy else 'critic_lr'} from {part.lr:.3g}, or scale the env's "
                    "rewards and observations down."
                )
