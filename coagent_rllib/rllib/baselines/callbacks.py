"""ExecutionMaskCallback for the stock baselines, whose own envs and modules serve every network and apply its masks."""

from typing import Any

from coagent_rllib.rllib.turns.callback import ExecutionMaskCallback
from coagent_rllib.rllib.turns.stock.learner import prepare_learners
from coagent_rllib.rllib.turns.stock.turn_notes import TurnNotes


class TimedCallback(ExecutionMaskCallback):
    """Masks the idle turns and discounts by the env's time. As in RLlib's own GAE, the value of every turn is read."""

    def _notes_for(self, env: Any, config: Any) -> TurnNotes:
        return TurnNotes(env, env.game, self.executes, read_when_idle=env.game.wiring.learners)

    def on_algorithm_init(self, *, algorithm: Any, **kwargs: Any) -> None:
        prepare_learners(algorithm)

    def on_episode_start(self, *, env_index: int, **kwargs: Any) -> None:
        self._notes[env_index].begin()


class UntimedCallback(TimedCallback):
    """Notes nothing, since the env's infos say that every turn is an execution and takes one unit of time."""

    def on_episode_step(self, **kwargs: Any) -> None:
        pass
