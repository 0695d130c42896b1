"""The theorem's estimator at γ = 1 over millions of episodes, without storing any of them.

The return that follows a step is the episode's return less what came before that step. So it is
enough to keep, for each table entry, how often it was drawn and the sum of what came before.
"""

from collections.abc import Mapping

import numpy as np
from gymnasium.vector import VectorEnv

from coagent_rllib.analysis.reproduce.frozen import FrozenTable
from coagent_rllib.learning.vector_envs import Episodes
from coagent_rllib.network.stepper import Stepper
from coagent_rllib.network.wiring import Node, Wiring


def running_estimates(
    env: VectorEnv, wiring: Wiring, logits: Mapping[str, np.ndarray], counts: np.ndarray, seed: np.random.SeedSequence
) -> dict[str, np.ndarray]:
    """By policy, [len(counts), entries]: the mean of Σ E · G · ∇ ln π over the first `counts[k]` episodes.

    Episodes are numbered as they begin. The first to finish would be the short ones.
    """
    for_envs, for_network = seed.spawn(2)
    size, rng = env.num_envs, np.random.default_rng(for_network)
    envs, stepper = Episodes(env), Stepper(wiring, size, rng)
    tables = {name: FrozenTable(wiring.blueprints[name], table) for name, table in logits.items()}
    *starts, width = np.cumsum([0, *(table.size for table in tables.values())]).tolist()
    first = dict(zip(tables, starts, strict=True))
    drawn, before = np.zeros((2, size, width), np.float32)
    earned, everyone = np.zeros(size, np.float32), np.arange(size)
    totals = np.zeros((len(counts), width))

    def choose(node: Node, inputs: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        table = tables[node.policy]
        rows = table.rows(inputs)
        outputs = table.draw(rows, rng)
        cells = everyone[chosen] * width + first[node.policy] + table.entries(rows, outputs)
        np.add.at(drawn.reshape(-1), cells, np.float32(1))
        np.add.at(before.reshape(-1), cells, earned[chosen])
        return outputs.astype(np.float32)[:, None, None]

    stepper.restart()
    stepper.observe(*envs.reset(for_envs))
    number, begun, finished = everyone.copy(), size, 0
    while finished < counts[-1]:
        for _ in range(wiring.network.substeps):
            stepper.run(choose)
            earned -= stepper.cost()
            stepper.advance()
        reward, _, done = envs.step(stepper.action())
        earned += reward
        ended = (done & (number < counts[-1])).nonzero()[0]
        stage = np.searchsorted(counts, number[ended], side="right")
        credit = earned[ended, None] * drawn.take(ended, axis=0) - before.take(ended, axis=0)
        totals += (stage == np.arange(len(counts))[:, None]).astype(np.float32) @ credit
        finished += len(ended)

        mask, observation, info = envs.resume()
        fresh = mask.nonzero()[0]
        number[fresh] = begun + np.arange(len(fresh))
        begun += len(fresh)
        drawn[fresh] = before[fresh] = earned[fresh] = 0
        stepper.restart(fresh)
        stepper.observe(observation, info)
    means = totals.cumsum(axis=0) / counts[:, None]
    return {name: table.gradient(means[:, first[name] : first[name] + table.size]) for name, table in tables.items()}
