"""A population is its units, written out one by one."""

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box

from coagent_rllib import Coagent, Network
from coagent_rllib.engine.recording.sampler import Sampler
from coagent_rllib.learning.models.policy_model import build_models
from coagent_rllib.learning.update.batch import CreditOptions, build_batch
from coagent_rllib.learning.update.losses import PolicyLoss
from coagent_rllib.learning.update.objectives import Objective
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.simulators.registry import make_vector_env

UNITS, ENVS = 3, 4
PERIODS = np.array([1, 2, 5])


def gradients(coagents, script, objective, weights_of):
    """On scripted outputs, at weights that have moved since the draw, so that ratios differ by unit."""
    env = make_vector_env("coagent_envs/Gridworld-v0", {"max_episode_steps": 12}, ENVS)
    network = Network({**coagents, "act": Coagent(list(coagents), model="linear")}, "act")
    wiring, step = Wiring(network, env.single_observation_space, env.single_action_space), 0

    def choose(node, inputs, state, rows):
        nonlocal step
        step += node.name == "act"
        return script[node.name][step][rows], state

    rollout = Sampler(env, wiring, 0).episodes(choose, 12)
    batch = build_batch([rollout], wiring, None, CreditOptions(0.9, standardise=objective.clip is not None))
    found = {}
    for name, model in build_models(wiring).items():

        def put(seed, name=name, model=model):
            for index, parameter in enumerate(model.parameters()):
                parameter.detach().copy_(weights_of(name, parameter.shape, seed + index))

        put(0)
        loss = PolicyLoss(model, batch.policies[name], objective, batch.env_steps)
        put(100)
        loss.backward(np.arange(len(loss.rows.atomic_step)))
        found[name] = [parameter.grad for parameter in model.parameters()]
    return found


def noise(shape, seed):
    return 0.3 * torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("objective", [Objective(), Objective(0.2, entropy=0.1, kl=0.3)], ids=["pg", "ppo"])
@pytest.mark.parametrize(
    ("output", "model"),
    [(2, "linear"), (3, "linear"), (Box(-1, 1, (2,)), "linear"), (3, {"hidden": [5, 4]}), (2, "tabular")],
    ids=["bernoulli", "categorical", "gaussian", "mlp", "table"],
)
def test_a_population_has_its_units_gradients(output, model, objective):
    rng = np.random.default_rng(0)
    size = (200, ENVS, UNITS)
    drawn = rng.normal(size=(*size, 2)) if isinstance(output, Box) else rng.integers(output, size=(*size, 1))
    acts = {"act": rng.integers(4, size=(200, ENVS, 1, 1))}

    def coagent(periods, **more):
        return Coagent(
            ["obs"],
            output,
            lambda _, step: 1.0 * (step[:, None] % periods == 0),
            model=model,
            execution_cost=0.1,
            **more,
        )

    def share(name, shape, seed):
        return (
            noise(shape, seed) if name == "act" else noise((UNITS * shape[0], *shape[1:]), seed).chunk(UNITS)[int(name)]
        )

    together = gradients(
        {"all": coagent(PERIODS, units=UNITS)}, {"all": drawn, **acts}, objective, lambda _, *rest: noise(*rest)
    )
    script = {str(unit): drawn[:, :, unit : unit + 1] for unit in range(UNITS)}
    apart = gradients({name: coagent(PERIODS[int(name)]) for name in script}, script | acts, objective, share)

    torch.testing.assert_close(together["act"], apart["act"])
    for whole, *parts in zip(together["all"], *(apart[name] for name in script), strict=True):
        assert all(part.abs().max() > 1e-4 for part in parts)
        torch.testing.assert_close(whole, torch.cat(parts))
