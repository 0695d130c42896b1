"""Notes, in each agent's infos, what the learner must know of its turns."""

from collections import Counter
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from coagent_rllib.engine.transition import AtomicStep, Observer
from coagent_rllib.pettingzoo.game import Game
from coagent_rllib.rllib.envs import EXECUTION_RATE
from coagent_rllib.rllib.turns.env import CoagentEnv
from coagent_rllib.rllib.turns.stock.seats import seats_of

TURN = "coagent_turn"  # in the info of an agent's next observation, so that it stays with its step through any cut


class Turn(NamedTuple):
    """One turn of an agent, and the rest of that atomic step. Times are the env's: env steps, or its durations."""

    executes: np.ndarray  # [units]
    terminated: bool
    unpaid: float = 0.0  # the reward that the agent learns from, less the one in its episode
    time: float = 0.0  # at which the atomic step began
    duration: float = 1.0  # that it let pass: the exponent of γ
    trace_duration: float = 1.0  # one atomic step's share of the last env step: the exponent of λ
    reads_value: bool = True  # whether earlier turns' λ-returns may bootstrap from this one's value
    latency: int = 0  # atomic steps until its output shows


class TurnNotes(Observer):
    """Follows one env. `executes` gives the mask of the turn just taken.

    A coagent's value function need not see the output that it holds, so the values of its idle turns are passed over.
    Those of the coagents in `read_when_idle` are not.
    """

    def __init__(
        self, env: Any, game: Game, executes: Callable[[Any], np.ndarray], read_when_idle: Collection[str]
    ) -> None:
        self.game = game
        self.seats = seats_of(env, game)
        self._read_when_idle = read_when_idle
        self._pays_once = isinstance(env, CoagentEnv)
        self._turn_taker: Any = env if self._pays_once else game  # which knows the last turn and the next
        self._executes = executes
        self._last_agent = list(self.seats)[-1]
        self._masks: dict[str, np.ndarray] = {}  # of the turns whose agents have not been shown what followed
        self._executions = Counter[str]()  # by coagent, since the last report
        self._atomic_steps = 0

    def begin(self) -> None:
        """Follows a new episode, and forgets the turns of one that was given up."""
        self._masks.clear()
        self.game.observers.append(self)

    def on_atomic_step(self, step: AtomicStep) -> None:
        self._last_step = step.copy()

    def note(self, episode: Any) -> None:
        """Takes the turn that `episode` has just recorded, and completes that of each agent which is asked again."""
        agent = self._turn_taker.last_turn
        self._masks[agent] = self._executes(self._turn_taker)
        if agent == self._last_agent:
            self._count_executions()
        for asked in self.seats if episode.is_done else [self._turn_taker.due()]:
            if asked in self._masks:
                own = episode.agent_episodes[asked]
                own.get_infos(-1)[TURN] = self._turn(asked, own)

    def _turn(self, agent: str, episode: Any) -> Turn:
        game = self.game
        (node, units) = self.seats[agent]
        executes = self._masks.pop(agent)
        substeps = game.wiring.network.substeps
        step = int(game.stepper.step[0]) - 1
        has_moved = step + 1 >= substeps
        last = self._last_step
        latencies = last.latency[node.name][0, units][executes] if node.name in last.latency else ()
        return Turn(
            executes=executes,
            terminated=game.terminated,
            unpaid=self._pay_once(agent, episode),
            time=last.time.item() if game.wiring.network.duration else step // substeps,
            duration=game.duration,
            trace_duration=float(game.stepper.duration[0]) / substeps if has_moved else 0.0,
            reads_value=node.name in self._read_when_idle or bool(executes.any()),
            latency=int(max(latencies, default=0)),
        )

    def _pay_once(self, agent: str, episode: Any) -> float:
        """Leaves the env's reward with the last agent alone, as RLlib reports the sum. Returns what is still due."""
        due = self.game.last_rewards[self.seats[agent].node.channel]
        reported = self.game.env_reward if agent == self._last_agent else 0.0
        paid = reported if self._pays_once else due
        changed_by_user = episode.get_rewards(-1) - paid
        episode.set_rewards(new_data=reported, at_indices=-1)
        return due + changed_by_user - reported

    def _count_executions(self) -> None:
        self._atomic_steps += 1
        for name, executed in self._last_step.executed.items():
            self._executions[name] += int(np.count_nonzero(executed))


def log_execution_rates(metrics: Any, all_notes: list[TurnNotes]) -> None:
    """Logs the share of atomic steps on which a unit of each coagent executed, since the last call."""
    steps = sum(notes._atomic_steps for notes in all_notes)
    if not steps:
        return
    for name, node in all_notes[0].game.wiring.nodes.items():
        executions = sum(notes._executions[name] for notes in all_notes)
        metrics.log_value((EXECUTION_RATE, name), executions / (steps * node.units), reduce="mean")
    for notes in all_notes:
        notes._executions.clear()
        notes._atomic_steps = 0
