"""The local critic, where a rollout ends and its episode does not."""

import itertools
from collections import defaultdict
from functools import cache

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

from coagent_rllib import CoagentError, Network, aec_env
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models import ModelOptions
from coagent_rllib.learning.models.critics import GLOBAL, Critic
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.model import Model
from coagent_rllib.rllib.turns.trace import Trace, Turn
from coagent_rllib.simulators.vector_envs import vectorise
from tests.configs import learns, small, toy

LENGTH, GAMMA = 4, 0.9


class Levers(gym.Env):
    """Shows the number of steps taken, and pays more for each lever on each step."""

    observation_space, action_space = gym.spaces.Discrete(LENGTH + 1), gym.spaces.MultiDiscrete([2, 2])

    def __init__(self, limit=None):
        self.limit = limit

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return 0, {}

    def step(self, action):
        self.steps += 1
        reward = float(self.steps * (action[0] + 3 * action[1]))
        return self.steps, reward, self.steps == LENGTH, self.steps == self.limit, {}


def watcher(every):
    return {"inputs": ["obs", "act"], "output": 2, "initial": 0, "policy": "watch", "execute": {"every": every}}


# A population that holds, and two coagents with one policy that read its output of the same step. What each reads on
# its executions tells all that the rest of the return depends on.
ACT = {"inputs": ["obs"], "units": 2, "initial": 0, "execute": {"every": 3}, "execution_cost": 0.25}
NETWORK = Network({"act": ACT, "often": watcher(2), "seldom": watcher(4)}, "act", substeps=2)
WIRING = Wiring(NETWORK, Levers.observation_space, Levers.action_space)
# All that `act` can draw, by episode, execution and unit. A mean over these is an expectation.
DRAWS = np.reshape(list(itertools.product((0, 1), repeat=6)), (-1, 3, 2))


def on_vector(cut=LENGTH, limit=None):
    """Cuts after that many env steps."""
    sampler = Sampler(vectorise([lambda: Levers(limit)] * len(DRAWS)), WIRING, 0)
    draws = iter(DRAWS.swapaxes(0, 1))

    def choose(node, inputs, state, rows):
        return next(draws)[..., None] if node.name == "act" else np.zeros((len(inputs), 1, 1)), state

    return [sampler.fragment(choose, steps * len(DRAWS)) for steps in (cut, (limit or LENGTH) - cut) if steps]


def on_turns(cut):
    """Cuts after that many atomic steps."""
    game, rollouts = aec_env(Levers(), NETWORK), []
    for draws in DRAWS:
        game.reset()
        trace = Trace("", game)
        for step in range(2 * LENGTH):
            for name, agents in game.members.items():
                outputs = draws[step // 3] if name == "act" else np.zeros(1, int)
                seen, executes = game.observe(agents[0]), game.infos[agents[0]]["executes"]
                for output in outputs:
                    game.step(output)
                if executes:
                    trace.turns[name] = Turn(np.ones(len(agents), bool), seen, outputs[:, None])
            trace.end_atomic_step()
            if step + 1 == cut:
                rollouts.append(trace.take().rollout)
        rollouts.append(trace.take().rollout)
    return rollouts


def means_by_input(inputs, signal):
    groups = defaultdict(list)
    for row, value in zip(inputs.tolist(), signal, strict=True):
        groups[tuple(row)].append(value)
    return {row: np.mean(values, axis=0) for row, values in groups.items()}


class Lookup(nn.Module):
    def __init__(self, table):
        super().__init__()
        self.table, self.unseen = table, 0 * next(iter(table.values()))

    def forward(self, inputs):
        values = [self.table.get(tuple(row), self.unseen) for row in inputs.tolist()]
        return torch.tensor(np.reshape(values, (-1, 1, len(self.unseen))))


@cache
def exact_critic():
    critic = Critic(WIRING, "local", Model.read("linear"), ModelOptions())
    for name, rows in build_batch(on_vector(), WIRING, critic, CreditOptions(GAMMA)).critics.items():
        critic.by_policy[name].body = Lookup(means_by_input(rows.inputs, rows.target))
    return critic


@pytest.mark.parametrize(
    ("sample", "where"),
    [
        *(pytest.param(on_vector, {"cut": n}, id=f"after env step {n}") for n in range(1, LENGTH + 1)),
        *(pytest.param(on_vector, {"cut": n, "limit": n}, id=f"time limit {n}") for n in range(1, LENGTH)),
        *(pytest.param(on_turns, {"cut": n}, id=f"after atomic step {n}") for n in range(1, 2 * LENGTH)),
    ],
)
def test_exact_values_leave_no_td_error_on_average_wherever_the_cut_falls(sample, where):
    rollouts = sample(**where)
    for lambda_ in (0, 0.5, 1):
        batch = build_batch(rollouts, WIRING, exact_critic(), CreditOptions(GAMMA, lambda_, discount_weighting=False))
        for rows in batch.policies.values():
            np.testing.assert_allclose(list(means_by_input(rows.inputs, rows.target).values()), 0, atol=1e-4)
        # Nor does the cut hide what an output is worth: the first holds for one env step, on which a lever pays 1 or 3.
        act = batch.policies["act"]
        first = act.inputs[:, 0] == 1
        worth = means_by_input(act.outputs[first, :, 0], act.target[first])
        np.testing.assert_allclose([worth[pair] for pair in [(0, 0), (1, 0), (0, 1)]], [[-2] * 2, [-1] * 2, [1] * 2])


class Late(gym.Env):
    """Pays 1 on the eighth and last step, if the action is the bit that the first step showed."""

    observation_space, action_space = gym.spaces.Discrete(18), gym.spaces.Discrete(2)

    def __init__(self, config=None):
        pass

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps, self.bit = 0, int(self.np_random.integers(2))
        return self.bit, {}

    def step(self, action):
        self.steps += 1
        return 2 * self.steps + self.bit, float(self.steps == 8 and action == self.bit), self.steps == 8, False, {}


@pytest.mark.slow
def test_a_coagent_that_holds_for_longer_than_a_fragment_learns(build, sampler):
    """No fragment has both the execution and its reward."""
    network = Network({"act": {"inputs": ["obs"], "model": "tabular", "execute": {"every": 8}}}, "act")
    config = small(Late, network, sampler, critic="local", lr=0.03, num_envs_per_env_runner=16)
    assert config.get_rollout_fragment_length() == 4
    assert learns(build(config), 0.95, 80)


def as_version_1(state):
    """A learner's state without the head that bootstraps, whose six parameters are its optimiser's last."""
    weights = state["rl_module"]["_critic"]
    state["rl_module"]["_critic"] = {key: value for key, value in weights.items() if "bootstrap" not in key}
    saved = state["optimizer"]["_critic_default_optimizer"]["state"]
    places = saved["param_groups"][0]["params"]
    for _ in range(6):
        del saved["state"][int(places.pop())]
    return state


def test_a_local_critic_of_version_1_restores_and_trains_on(build):
    config = small(toy("Script"), critic="local", env_config={"rewards": [1] * 50})
    old, new = build(config), build(config.copy(copy_frozen=False).debugging(seed=1))
    old.train()
    source, learner = old.learner_group._learner, new.learner_group._learner
    learner.set_state(as_version_1(source.get_state()))
    new.env_runner_group.sync_weights(from_worker_or_learner_group=new.learner_group, inference_only=True)
    torch.testing.assert_close(learner.critic.heads.state_dict(), source.critic.heads.state_dict())
    states = np.eye(len(learner.wiring.critic_columns), dtype=np.float32)
    assert learner.critic.by_policy[GLOBAL].predict(states) == pytest.approx(
        source.critic.by_policy["terminate"].centre
    )
    new.train()
    assert learner.critic.by_policy[GLOBAL].predict(states).std() > 0
    moments = learner.get_optimizer("_critic").state
    # Each update has four steps, and `terminate` and the state have rows in all of them.
    heads = [learner.critic.by_policy[name] for name in ("terminate", GLOBAL)]
    assert [{int(moments[p]["step"]) for p in head.parameters()} for head in heads] == [{8}, {4}]


def test_the_weights_of_another_critic_are_still_refused(build):
    shared, local = (build(small(critic=kind)).learner_group._learner.module["_critic"] for kind in ("shared", "local"))
    for module, other in ((shared, local), (local, shared)):
        with pytest.raises(CoagentError, match="do not fit '_critic'"):
            module.set_state(other.get_state())
