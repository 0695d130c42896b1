"""A user's vector env gives what single envs do."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium.spaces import Discrete

from coagent_rllib import Coagent, Network
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.errors import CoagentWarning, EnvError
from coagent_rllib.learning.models import build_models, chooser
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.vector_envs import vectorise
from tests.simulators.batches.countdowns import DISABLED, NEXT, SAME, SEEN, Batched, Single

NETWORK = Network({"act": Coagent(["obs", "reward@last"], model={"kind": "gru", "cell": 3})}, "act")
WIRING = Wiring(NETWORK, SEEN, Discrete(2))


def sampled(env):
    """Returns each env's first ten steps, with their recurrent states, and the boards after its time limits."""
    torch.manual_seed(0)
    rollout = Sampler(env, WIRING, 0).fragment(chooser(build_models(WIRING), None), 80)
    final = np.zeros_like(rollout.board)
    final[rollout.ends & ~rollout.terminated] = rollout.final
    columns = np.dstack([rollout.board, final[..., :2], rollout.reward, rollout.step, rollout.ends, rollout.terminated])
    return np.array([columns[rollout.valid[:, env], env][:10] for env in range(4)]), rollout.episodes


@pytest.mark.parametrize("tensors", [False, True])
@pytest.mark.parametrize("mode", [NEXT, SAME, DISABLED])
def test_its_episodes_returns_and_recurrent_states_are_those_of_single_envs(mode, tensors):
    expected, episodes = sampled(vectorise([partial(Single, 2 + index) for index in range(4)]))
    found, own = sampled(Batched(4, mode, tensors))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert set(map(tuple, own)) == set(map(tuple, episodes))
    assert np.ptp(expected[..., WIRING.places["act@memory"]]) > 0.1


@pytest.mark.parametrize("tensors", [False, True])
def test_without_a_last_observation_the_one_before_stands_in_at_a_time_limit(tensors):
    expected, _ = sampled(Batched(4, SAME))
    with pytest.warns(CoagentWarning, match="gives no info.'final_obs'."):
        found, _ = sampled(Batched(4, SAME, tensors, final_obs=False))
    last_age = WIRING.width
    expected[..., last_age] -= expected[..., last_age] > 0
    np.testing.assert_allclose(found, expected, atol=1e-6)


def changed(place, change):
    class Changed(Batched):
        def step(self, actions):
            answer = list(super().step(actions))
            answer[place] = change(answer[place])
            return answer

    return Changed()


@pytest.mark.parametrize(
    ("place", "change"),
    [(0, np.ndarray.tolist), (1, lambda r: r[:, None]), (2, lambda f: f.astype(int)), (3, lambda f: f[:, None] * 1.0)],
)
def test_lists_numbers_for_flags_and_axes_of_length_one_are_read(place, change):
    np.testing.assert_array_equal(sampled(changed(place, change))[0], sampled(Batched())[0])


@pytest.mark.parametrize(
    ("place", "change", "message"),
    [
        (0, lambda seen: seen.T, r"observations of shape \(2, 4\) from step\(\), where the shape \(4, 2\)"),
        (1, np.sum, r"rewards of shape \(\)"),
        (2, lambda _: None, "None as its terminations"),
        (4, lambda _: None, "the infos None"),
    ],
)
def test_an_answer_that_could_be_misread_is_named(place, change, message):
    with pytest.raises(EnvError, match=f"env 'Changed' gave {message}"):
        sampled(changed(place, change))
