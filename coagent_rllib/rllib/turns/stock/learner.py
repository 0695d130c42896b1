"""Sets up RLlib's own learner, or the user's subclass of it."""

from typing import Any

from ray.rllib.connectors.learner import AddOneTsToEpisodesAndTruncate, GeneralAdvantageEstimation

from coagent_rllib.errors import CoagentError
from coagent_rllib.rllib.turns.stock import checks
from coagent_rllib.rllib.turns.stock.credit import AddTurns, CoagentAdvantages
from coagent_rllib.rllib.turns.stock.losses import MaskedLosses


def prepare_learners(algorithm: Any) -> None:
    for reply in algorithm.learner_group.foreach_learner(_try_to_prepare):
        if isinstance(error := reply.get(), Exception):
            raise error


def _try_to_prepare(learner: Any) -> CoagentError | None:
    """Returns a refusal, since RLlib would take a remote learner that raises one for a dead one."""
    try:
        _replace_advantages(learner._learner_connector, learner.config)
    except CoagentError as error:
        return error
    learner.compute_losses = MaskedLosses(learner)
    return None


def _replace_advantages(pipeline: Any, config: Any) -> None:
    kinds = [type(connector) for connector in pipeline.connectors]
    for needed in (AddOneTsToEpisodesAndTruncate, GeneralAdvantageEstimation):
        if kinds.count(needed) != 1:
            raise checks.refusal(
                f"computes the advantages itself, and needs RLlib's {needed.__name__} once among the learner's "
                f"connectors, but finds it {kinds.count(needed)} times",
                "Keep PPO's default connectors",
            )
    stock = pipeline.connectors[kinds.index(GeneralAdvantageEstimation)]
    weighting = config.learner_config_dict.get("discount_weighting", False)
    ours = CoagentAdvantages(gamma=stock.gamma, lambda_=stock.lambda_, discount_weighting=weighting)
    pipeline.insert_after(GeneralAdvantageEstimation, ours)
    pipeline.connectors.remove(stock)
    pipeline.insert_after(AddOneTsToEpisodesAndTruncate, AddTurns())
