"""The paper's learner: online actor-critic with accumulating traces (Sutton and Barto 2018, section 13.6).

After env step t, with v the shared critic and the sum over that step's executions:

    δ = reward − execution costs + γ · v(next observation) − v(observation)
    z_v ← γλ · z_v + ∇v                 v   moves by critic_lr · δ · z_v
    z_i ← γλ · z_i + γ^t · Σ ∇ ln π_i    θ_i moves by lr_i · δ · z_i

Where env steps have a duration, γ and λ are raised to it, and t is the elapsed time.
"""

from collections.abc import Mapping

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.errors import CoagentError, NonFiniteError
from coagent_rllib.learning.models import PolicyModel
from coagent_rllib.learning.online.actors import Actor, observation_critic
from coagent_rllib.learning.online.settings import ActorCriticSettings, require_trainable
from coagent_rllib.learning.sampling.episodes import Episodes
from coagent_rllib.learning.update.credit import discount_weights
from coagent_rllib.network import values
from coagent_rllib.network.stepper import Stepper, require_finite_reward
from coagent_rllib.network.wiring import Node, Wiring


class ActorCritic:
    """One independent trial in each env of `env`. `env_steps` counts the steps that each has learnt from."""

    def __init__(
        self, env: VectorEnv, wiring: Wiring, settings: ActorCriticSettings | None = None, seed: int | None = None
    ) -> None:
        self.wiring, self.settings, self.trials = wiring, settings or ActorCriticSettings(), env.num_envs
        lr = self.settings.lr
        rates = lr if isinstance(lr, Mapping) else dict.fromkeys(wiring.blueprints, lr)
        require_trainable(wiring, rates, self.trials)
        self._actors = {name: Actor(shape, self.trials, rates.get(name)) for name, shape in wiring.blueprints.items()}
        self._critic, self._observed = observation_critic(wiring, self.trials, self.settings.critic_lr)
        self._parts = {"critic": self._critic} | {
            f"{key}/{name}": part for name, actor in self._actors.items() for key, part in actor.parts.items()
        }
        self._envs, self._stepper = Episodes(env), Stepper(wiring, self.trials, np.random.default_rng())
        self._entropy = np.random.SeedSequence(seed).entropy
        self._everyone, self._returns = np.arange(self.trials), np.zeros(self.trials)
        self.env_steps = np.zeros(self.trials, np.int64)
        self._running = False

    def run(self, env_steps: int) -> np.ndarray:
        """Steps every env that often. Returns [K, 3]: the trial, return and length of each finished episode."""
        if not self._running:
            self._reset()
        finished = [self._env_step(~self._envs.resetting)[0] for _ in range(values.whole(env_steps, "env_steps", 0))]
        return np.concatenate([np.zeros((0, 3)), *finished])

    def episodes(self, count: int) -> np.ndarray:
        """Like `run`, for exactly `count` new and whole episodes in each trial. A trial that is through waits."""
        return self._episodes(np.full(self.trials, values.whole(count, "count", 0)))

    def _episodes(self, left: np.ndarray) -> np.ndarray:
        self._reset()
        self._running = False
        wanted, finished = left > 0, [np.zeros((0, 3))]
        while left.any():
            episodes, done, fresh = self._env_step(wanted)
            finished.append(episodes)
            left = left - done
            wanted = (wanted & ~done) | (fresh & (left > 0))
        return np.concatenate(finished)

    def models(self, trial: int = 0) -> dict[str, PolicyModel]:
        trial = values.whole(trial, "trial", 0, self.trials - 1)
        return {name: actor.model(trial) for name, actor in self._actors.items()}

    def get_state(self) -> dict[str, np.ndarray]:
        """Copies of the weights and counters. The first axis of each is the trial."""
        return {key: array.copy() for key, array in self._state().items()}

    def set_state(self, state: Mapping[str, np.ndarray]) -> None:
        """An env's own state cannot be saved, so every trial goes on with a new episode."""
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
        self._stepper.restart()
        self._stepper.observe(*self._envs.reset(for_envs))
        self._returns[:], self._running = 0, True
        for part in self._parts.values():
            part.traces[:] = 0

    def _choose(self, node: Node, inputs: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        stepper, settings = self._stepper, self.settings
        weight = stepper.executed[node.name][rows].astype(np.float32)
        if settings.discount_weighting and settings.gamma < 1:
            network = self.wiring.network
            time = None if network.duration is None else stepper.time[rows, None]
            weight *= discount_weights(stepper.step[rows, None], network.substeps, settings.gamma, time)
        return self._actors[node.policy].act(inputs, self._everyone[rows], weight, stepper.rng)

    def _value(self, mark: bool = False) -> np.ndarray:
        where = self._critic.locate(self._observed(self._stepper.board), self._everyone)
        if mark:
            self._critic.mark(where, self._everyone, np.ones((self.trials, 1), np.float32))
        return self._critic.read(where, self._everyone)[:, 0]

    def _env_step(self, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Only `valid` trials learn. Returns the finished episodes, their trials' mask, and who begins anew."""
        stepper, substeps, gamma = self._stepper, self.wiring.network.substeps, self.settings.gamma
        stepper.signals.idle = self._envs.resetting
        with np.errstate(over="ignore", invalid="ignore"):  # `_learn` says which weights overflowed
            expected = self._value(mark=True).astype(np.float64)
            for _ in range(substeps):
                stepper.run(self._choose)
                expected += stepper.cost()
                stepper.advance()
        reward, terminated, done = self._envs.step(stepper.action())
        reward, done = np.where(valid, reward, 0), done & valid
        require_finite_reward(reward)
        self._returns += reward
        self.env_steps += valid
        duration: float | np.ndarray = 1.0
        if self.wiring.network.duration is not None:
            stepper.elapse(terminated, *self._envs.last())
            duration = stepper.duration
        ended = done.nonzero()[0]
        episodes = np.stack([ended, self._returns[ended], stepper.step[ended] // substeps], axis=1)

        bootstrap = np.zeros(self.trials)
        if (truncated := done & ~terminated).any():
            stepper.observe(*self._envs.last())
            bootstrap[truncated] = self._value()[truncated]
        fresh, observation, info = self._envs.resume()
        if fresh.any():
            stepper.restart(fresh)
            self._returns[fresh] = 0
        stepper.observe(observation, info)
        with np.errstate(over="ignore", invalid="ignore"):
            onward = gamma**duration * np.where(done, bootstrap, self._value())
            error = np.where(valid, reward + onward - expected, 0)
            self._learn(error, (gamma * self.settings.lambda_) ** duration * (valid & ~done))
        return episodes, done, fresh

    def _learn(self, error: np.ndarray, decay: np.ndarray) -> None:
        for key, part in self._parts.items():
            part.learn(error, decay)
            if not np.isfinite(part.weights).all():
                trial, policy = np.argwhere(~np.isfinite(part.weights))[0, 0], key.partition("/")[2]
                who = f"coagent {self.wiring.members[policy][0].name!r}" if policy else "the critic"
                raise NonFiniteError(
                    f"{who} has a weight that is not finite, after {self.env_steps[trial]:,} env steps of trial "
                    f"{trial}. Lower {'its lr' if policy else 'critic_lr'} from {part.lr:.3g}, or scale the env's "
                    "rewards and observations down."
                )
