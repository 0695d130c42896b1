"""Sets up RLlib's own runners."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ray.rllib.env.multi_agent_episode import MultiAgentEpisode

from coagent_rllib.errors import CoagentError
from coagent_rllib.network.coagent import sender_of
from coagent_rllib.network.layout.wiring import Wiring
from coagent_rllib.network.network import Network
from coagent_rllib.pettingzoo.game import Game
from coagent_rllib.rllib.turns.env import CoagentEnv
from coagent_rllib.rllib.turns.stock import checks
from coagent_rllib.rllib.turns.stock.action_masks import ApplyActionMasks
from coagent_rllib.rllib.turns.stock.seats import seats_of
from coagent_rllib.rllib.turns.stock.turn_notes import TurnNotes


def prepare_env(env: Any, game: Game, config: Any, executes: Callable[[Any], np.ndarray]) -> TurnNotes:
    """Returns the notes for one of a runner's envs. `config` is the runner's own copy."""
    if isinstance(env, CoagentEnv):
        env.scales_actions = config.normalize_actions
    # RLlib loses an agent's recurrent state at a cut, unless its last turn lies within the lookback.
    config.episode_lookback_horizon = max(config.episode_lookback_horizon, 2 * len(seats_of(env, game)))
    return TurnNotes(env, game, executes, _asked_by_the_env(game.wiring))


def _asked_by_the_env(wiring: Wiring) -> set[str]:
    """Finds the coagents that act on the env's flag, and that none reads. What they chose is in the env's state."""
    read = {sender_of(source) for node in wiring.nodes.values() for source in node.coagent.inputs}
    read |= {node.coagent.adds_to for node in wiring.nodes.values() if node.coagent.adds_to}
    return (wiring.flags.keys() & wiring.actions.outputs.keys()) - read


def check_runners(algorithm: Any) -> None:
    """Checks each runner's env, and its modules against that."""
    for reply in algorithm.env_runner_group.foreach_env_runner(_checked_network):
        if isinstance(reply, CoagentError):
            raise reply
        if reply is not None:
            checks.warn_of_models(reply)


def _checked_network(runner: Any) -> Network | CoagentError | None:
    """Returns a refusal, since RLlib would restart a remote runner that raises one."""
    if runner.env is None:
        return None
    env = runner.env.envs[0].unwrapped
    episode = MultiAgentEpisode(agent_to_module_mapping_fn=runner.config.policy_mapping_fn)
    try:
        game = checks.checked_game(env, runner.config)
        for agent, (node, units) in seats_of(env, game).items():
            if node.name in game.wiring.masks or (node.coagent.holds and units.stop - units.start > 1):
                checks.check_distribution(node.name, runner.module[episode.module_for(agent)])
    except CoagentError as error:
        return error
    return game.wiring.network


def apply_action_masks(runner: Any, all_notes: dict[int, TurnNotes]) -> None:
    """Adds the connector once. A runner has no pipeline yet when its envs are made, so this waits for an episode."""
    if not all_notes[0].game.wiring.masks:
        return
    pipeline = runner._module_to_env
    if not isinstance(pipeline.connectors[0], ApplyActionMasks):
        pipeline.prepend(ApplyActionMasks())
    pipeline.connectors[0].all_notes = all_notes
