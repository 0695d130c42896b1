"""Two learner connectors. One puts the recorded turns into the batch, and one takes the place of RLlib's GAE."""

import copy
from typing import Any

import numpy as np
import torch
from ray.rllib.connectors.connector_v2 import ConnectorV2
from ray.rllib.core.columns import Columns

from coagent_rllib.errors import CoagentError
from coagent_rllib.learning.update import credit
from coagent_rllib.rllib.turns.stock.turn_notes import TURN, Turn

# Columns of a module's batch, beside RLlib's own.
EXECUTES = "coagent_executes"  # [rows, units]
IS_TURN = "coagent_is_turn"  # false on padding, and on the row that RLlib adds to each episode for its last value
_FACTS = {key: f"coagent_{key}" for key in Turn._fields if key not in ("executes", "unpaid")}


class AddTurns(ConnectorV2):
    """Follows RLlib's extra row and precedes the user's connectors, which thus see each agent's whole reward."""

    def __call__(self, *, batch: dict[str, Any], episodes: list[Any], **kwargs: Any) -> dict[str, Any]:
        episodes[:] = map(_with_own_rewards, episodes)  # a local runner still adds up the returns of the originals
        for episode in self.single_agent_episode_iterator(episodes, agents_that_stepped_only=False):
            turns = _turns_of(episode)
            turns.append(Turn(np.zeros_like(turns[0].executes), terminated=False))
            rewards = np.asarray(episode.get_rewards(), np.float64) + [turn.unpaid for turn in turns]
            episode.set_rewards(new_data=rewards if episode.is_numpy else rewards.tolist())
            columns = {column: np.array([getattr(turn, key) for turn in turns]) for key, column in _FACTS.items()}
            columns[EXECUTES] = np.stack([turn.executes for turn in turns])
            columns[IS_TURN] = np.arange(len(turns)) < len(turns) - 1
            for column, rows in columns.items():
                self.add_n_batch_items(batch, column, rows, len(rows), episode)
        return batch


def _with_own_rewards(episode: Any) -> Any:
    """Copies an episode so that its rewards can change, and shares all else."""
    copied = copy.copy(episode)
    copied.agent_episodes = {agent: copy.copy(own) for agent, own in episode.agent_episodes.items()}
    for own in copied.agent_episodes.values():
        own.rewards = copy.copy(own.rewards)
        own.rewards.data = np.array(own.rewards.data, np.float64) if own.is_numpy else list(own.rewards.data)
    return copied


def _turns_of(episode: Any) -> list[Turn]:
    try:
        return [info[TURN] for info in episode.get_infos(slice(1, len(episode)))]
    except KeyError:
        raise CoagentError(
            f"the infos of agent {episode.agent_id!r} lack {TURN!r}, in which ExecutionMaskCallback notes each turn. "
            "Let your callbacks and connectors keep that key."
        ) from None


class CoagentAdvantages(ConnectorV2):
    """Narrows the loss mask to executions, and computes their advantages in the env's time."""

    def __init__(
        self,
        input_observation_space: Any = None,
        input_action_space: Any = None,
        *,
        gamma: float,
        lambda_: float,
        discount_weighting: bool = False,
    ) -> None:
        super().__init__(input_observation_space, input_action_space)
        self.gamma, self.lambda_, self.discount_weighting = gamma, lambda_, discount_weighting

    @torch.no_grad()
    def __call__(self, *, rl_module: Any, batch: dict[str, Any], **kwargs: Any) -> dict[str, Any]:
        for name, own in batch.items():
            if EXECUTES in own:  # else it is a module of the user's that serves no agent
                self._add_advantages(own, rl_module[name].unwrapped().compute_values(own))
        return batch

    def _add_advantages(self, batch: dict[str, Any], predicted: torch.Tensor) -> None:
        """Works on flat columns. A recurrent module's padding follows each episode's extra row, and so does no harm."""
        batch[Columns.LOSS_MASK] = batch[Columns.LOSS_MASK].bool() & batch[EXECUTES].any(-1)
        facts = {key: _flat(batch[column]) for key, column in _FACTS.items()}
        values = _flat(predicted)
        counted = _flat(batch[Columns.LOSS_MASK]) > 0
        returns = credit.turn_returns(
            reward=_flat(batch[Columns.REWARDS]),
            discount=self.gamma ** facts["duration"],
            ends=~np.append(_flat(batch[IS_TURN])[1:] > 0, False),
            values=values,
            trace=np.where(facts["reads_value"], self.lambda_ ** np.roll(facts["trace_duration"], 1), 1.0),
            bootstrap=np.where(facts["terminated"], 0.0, np.roll(values, -1)),
            latency=facts["latency"].astype(int),
        )
        advantages = returns - values
        advantages = credit.standardiser([advantages[:, None]], [counted[:, None]])(advantages)
        if self.discount_weighting:
            advantages *= self.gamma ** facts["time"]
        batch[Columns.ADVANTAGES] = predicted.new_tensor(np.where(counted, advantages, 0.0)).view_as(predicted)
        batch[Columns.VALUE_TARGETS] = predicted.new_tensor(returns).view_as(predicted)


def _flat(column: torch.Tensor) -> np.ndarray:
    return column.cpu().double().numpy().ravel()
