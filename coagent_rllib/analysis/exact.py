"""The exact return of a tabular network, and its exact gradient.

With M the discounted transitions of the augmented MDP and r its rewards, J = start · v, where
(I − M) v = r. Differentiating that system gives dJ = w · (dr + dM v), where (I − M)ᵀ w = start.
No step uses the policy gradient theorem, so the result can check it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from coagent_rllib.analysis.augmented.env_table import require_table
from coagent_rllib.analysis.augmented.reachable import can_fade, reachable
from coagent_rllib.analysis.augmented.stages import SHRINK, TRANSITIONS, AugmentedMDP, Stage
from coagent_rllib.errors import CoagentError, brief, located, suggest
from coagent_rllib.network.coagent import LAST_REWARD
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network, about
from coagent_rllib.parsing import limits, values

_LONGEST = 1e11  # mean atomic steps in an episode, past which float64 leaves too few digits


@dataclass(frozen=True)
class Exact:
    value: float  # J, less any execution costs
    gradient: dict[str, np.ndarray]  # by policy, in the shape of its table


def exact_gradient(env: gym.Env, network: Network, gamma: float, tables: Mapping[str, Any] | None = None) -> Exact:
    """Computes J and its gradient, without any time limit. `tables` overrides the network's logits, by policy."""
    return ExactSolver(env, network, gamma).solve(tables)


class ExactSolver:
    """Builds the augmented MDP once, to be solved at many tables. `shapes` holds each policy's table shape."""

    def __init__(self, env: gym.Env, network: Network, gamma: float) -> None:
        gamma = values.number(gamma, "gamma", 0, 1)
        require_table(env)
        self.wiring = wiring = Wiring(network, env.observation_space, env.action_space)
        _require_tabular(wiring)
        _require_one_reward(wiring)
        self.shapes = {
            name: (*([blueprint.units] if wiring.members[name][0].coagent.units else []), *blueprint.table_shape)
            for name, blueprint in wiring.blueprints.items()
        }
        mdp = AugmentedMDP(env.unwrapped, wiring, gamma)
        self._stages, self._start = mdp.stages, mdp.start
        self._states = np.flatnonzero(reachable(mdp.stages, mdp.start))
        if (gamma == 1 or network.duration) and not can_fade(mdp.stages, mdp.fades)[self._states].all():
            if gamma < 1:
                raise CoagentError(
                    f"the return is undefined, since time may never pass: some episodes go on for ever with a "
                    f"duration {network.duration} of 0. Let the env give such steps a duration, or end the episode.",
                    ("duration",),
                )
            raise CoagentError(
                "with gamma = 1 the return is undefined, since some episodes of this network never end "
                "(the exact solver ignores time limits). Use a gamma below 1.",
                ("gamma",),
            )

    def solve(self, tables: Mapping[str, Any] | None = None) -> Exact:
        # The 0 that is appended serves entry -1, which marks the edges on which an output is held.
        logits = {name: np.append(table, 0) for name, table in self._logits(tables or {}).items()}
        weights = [s.weight if s.policy is None else _softmax(s, logits[s.policy][s.entry]) for s in self._stages]
        matrices = [stage.matrix(weight) for stage, weight in zip(self._stages, weights, strict=True)]
        factors, reward = self._factorise(matrices)
        worth, flow = np.zeros((2, len(self._start)))
        worth[self._states] = factors.solve(reward)
        flow[self._states] = factors.solve(self._start[self._states], trans="T")
        value = float(self._start @ worth)

        # M is the product of the stages: carry w forward to each, and v back.
        flows = [flow]
        for matrix in matrices[:-1]:
            flows.append(flows[-1] @ matrix)
        gradients = {name: np.zeros(len(table)) for name, table in logits.items()}
        for stage, weight, matrix, flow in reversed(list(zip(self._stages, weights, matrices, flows, strict=True))):
            mean = matrix @ worth
            if stage.policy is not None and stage.entry is not None:
                # A softmax's derivative: an edge's logit moves weight to it from all of its source's edges.
                gain = flow[stage.source] * weight * (worth[stage.target] - mean[stage.source])
                np.add.at(gradients[stage.policy], stage.entry, gain)
            worth = stage.reward + mean
        return Exact(value, {name: gradients[name][:-1].reshape(shape) for name, shape in self.shapes.items()})

    def _factorise(self, matrices: list[sparse.csr_array]) -> tuple[SuperLU, np.ndarray]:
        """Returns the factors of I − M, and r, over the reachable states."""
        step = sparse.eye_array(len(self._start), format="csr")[self._states]
        reward = np.zeros(len(self._states))
        for stage, matrix in zip(self._stages, matrices, strict=True):
            limits.require_within(int(np.diff(matrix.indptr)[step.indices].sum()), TRANSITIONS, "transitions", SHRINK)
            reward += step @ stage.reward
            step = step @ matrix
        try:
            factors = splu((sparse.eye_array(len(reward)) - step[:, self._states]).tocsc())
            lengths = factors.solve(np.ones(len(reward)))
        except RuntimeError:  # singular
            lengths = np.array([np.inf])
        if not ((lengths > 0) & (lengths < _LONGEST)).all():
            fix = "Use a smaller gamma" + (", or longer durations" if self.wiring.network.duration else "")
            raise CoagentError(f"with these logits some episodes all but never end. {fix}.", ("gamma",))
        return factors, reward

    def _logits(self, tables: Mapping[str, Any]) -> dict[str, np.ndarray]:
        for name in tables.keys() - self.shapes.keys():
            raise CoagentError(f"tables names no policy: {brief(name)}. {suggest(name, self.shapes)}")
        found = {}
        for name, shape in self.shapes.items():
            blueprint = self.wiring.blueprints[name]
            given = tables.get(name, blueprint.first_logits)
            one = blueprint.table_shape
            with located("tables", name, label=f"the table of {name!r}"):
                try:
                    logits = np.zeros(one) if given is None else np.asarray(given, np.float64)
                except (TypeError, ValueError):
                    raise CoagentError(f"it must be an array of numbers, but is {brief(given)}.") from None
                if logits.shape not in (one, (blueprint.units, *one), (math.prod(one),), (math.prod(shape),)):
                    raise CoagentError(f"it has the shape {logits.shape}, but needs {shape}.")
                if not np.isfinite(logits).all():
                    raise CoagentError("its logits must be finite. A logit of -30 rules an output out.")
            found[name] = np.broadcast_to(logits.reshape(-1, *one), (blueprint.units, *one))
        return found


def _softmax(stage: Stage, logits: np.ndarray) -> np.ndarray:
    """Takes the softmax over the edges of each source."""
    highest = np.full(stage.shape[0], -np.inf)
    np.maximum.at(highest, stage.source, logits)
    weight = np.exp(logits - highest[stage.source])
    return weight / np.bincount(stage.source, weight)[stage.source]


def _require_one_reward(wiring: Wiring) -> None:
    for name, node in wiring.nodes.items():
        if node.channel:
            raise CoagentError(
                f"coagent {name!r} learns from a reward of its own, and the theorem needs one reward for all. "
                "Check the network without 'reward'.",
                ("coagents", name, "reward"),
            )
    if wiring.network.team_reward != "mean":
        raise CoagentError(
            "the table P has one reward, so team_reward cannot pick from it. Remove it.", ("team_reward",)
        )


def _require_tabular(wiring: Wiring) -> None:
    for name, node in wiring.nodes.items():
        with about(name):
            if LAST_REWARD in node.coagent.inputs and not node.coagent.learns:
                raise CoagentError(f"the exact solver keeps no {LAST_REWARD}. Remove it.", ("inputs",))
            if not node.output.sizes:
                found = brief(node.output.space)
                raise CoagentError(f"the exact solver needs discrete outputs, but this one is {found}.", ("output",))
            if node in wiring.recurrent:
                raise CoagentError(
                    "the exact solver lists every state, and a recurrent model has endlessly many. "
                    "Set 'model: tabular', and let it read an output of the step before.",
                    ("model",),
                )
            if node.coagent.learns and (kind := node.coagent.model.kind) != "tabular":
                raise CoagentError(
                    f"the exact solver needs tabular models, but this one is {kind}. Set 'model: tabular'.", ("model",)
                )
