"""TorchRL trains a coagent network through its own PettingZoo wrapper, PPO loss and GAE.

The network is option-critic on a 4×4 grid. TorchRL learns of coagents only that a turn on which
`info["executes"]` is false does not count.
"""

import sys
import time
import warnings

import coagent_envs  # noqa: F401 (registers the gridworld)
import gymnasium as gym
import torch
from tensordict import TensorDictBase
from tensordict.nn import TensorDictModule, TensorDictSequential
from torch import nn
from torchrl.envs import ExplorationType, PettingZooWrapper
from torchrl.modules import MLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from coagent_rllib import architectures, parallel_env

GAMMA, ROUNDS, TURNS, EPOCHS, EPISODES = 0.95, 6, 360, 10, 20
BAR = 3  # standard errors


def actor_for(env: PettingZooWrapper, name: str) -> ProbabilisticActor:
    model = MLP(env.observation_space(name).shape[0], int(env.action_space(name).n), num_cells=[32])
    return ProbabilisticActor(
        TensorDictModule(model, [(name, "observation")], [(name, "logits")]),
        in_keys={"logits": (name, "logits")},
        out_keys=[(name, "action")],
        distribution_class=torch.distributions.Categorical,
        default_interaction_type=ExplorationType.RANDOM,
        return_log_prob=True,
        log_prob_key=(name, "log_prob"),
    )


def report(label: str, env: PettingZooWrapper, policy: TensorDictSequential) -> tuple[float, float]:
    """Prints and returns the mean return of whole episodes, and its standard error."""
    with torch.no_grad():
        returns = torch.stack([env.rollout(10**6, policy)["next", "act", "reward"].sum() for _ in range(EPISODES)])
    mean, error = returns.mean().item(), returns.std().item() / EPISODES**0.5
    print(f"{label:6} return {mean:6.1f} ± {error:.1f}")
    return mean, error


def train(env: PettingZooWrapper, actors: dict[str, ProbabilisticActor], gamma: float) -> None:
    policy = TensorDictSequential(*actors.values())
    critic = TensorDictModule(MLP(env.state_space.shape[0], 1, num_cells=[32]), ["state"], ["state_value"])
    estimator = GAE(gamma=gamma, lmbda=0.9, value_network=critic, average_gae=True)
    losses = {name: ClipPPOLoss(actor, critic, functional=False) for name, actor in actors.items()}
    for name, loss in losses.items():
        loss.set_keys(action=(name, "action"), sample_log_prob=(name, "log_prob"))
    optimizer = torch.optim.Adam(nn.ModuleList([policy, critic]).parameters(), lr=1e-2)
    for _ in range(ROUNDS):
        with torch.no_grad():
            batch = env.rollout(TURNS, policy, break_when_any_done=False)
            batch["next", "reward"] = batch["next", "act", "reward"][:, 0]  # every agent has the same
            estimator(batch)
        executions = {name: executions_of(name, batch) for name in actors}
        for _ in range(EPOCHS):
            optimizer.zero_grad()
            for name, rows in executions.items():
                if len(rows):
                    terms = losses[name](rows)
                    total = terms["loss_objective"] + terms["loss_entropy"] + terms["loss_critic"]
                    (total * len(rows) / TURNS).backward()  # one denominator for all coagents
            optimizer.step()


def executions_of(name: str, batch: TensorDictBase) -> TensorDictBase:
    rows = batch[batch[name, "info", "executes"][:, 0].bool()]
    rows["advantage"] = rows["advantage"][:, None]  # TorchRL gives each group an axis of agents
    return rows


def main() -> int:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "PettingZoo in TorchRL is tested using")
    grid = gym.make("coagent_envs/Gridworld-v0", rows=4, columns=4, max_episode_steps=50)
    game = parallel_env(grid, architectures.option_critic(2))
    env = PettingZooWrapper(game, return_state=True, seed=0)
    actors = {name: actor_for(env, name) for name in game.possible_agents}
    policy = TensorDictSequential(*actors.values())

    before, before_error = report("before", env, policy)
    began = time.perf_counter()
    train(env, actors, game.discount(GAMMA))
    print(f"trained on {ROUNDS * TURNS:,} sub-steps in {time.perf_counter() - began:.0f} s; the best return is -6")
    after, after_error = report("after", env, policy)
    improved = after - before > BAR * (before_error**2 + after_error**2) ** 0.5
    print("improved" if improved else f"did not improve by {BAR} standard errors")
    return 0 if improved else 1


if __name__ == "__main__":
    sys.exit(main())
