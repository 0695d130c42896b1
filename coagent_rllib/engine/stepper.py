"""The step of a network. The loop, the PettingZoo envs and the trained policy all take it through this class."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from coagent_rllib.engine.blackboard import ALL, Blackboard
from coagent_rllib.engine.execution import compile_rule, compute_mask
from coagent_rllib.engine.functions import FunctionCall
from coagent_rllib.engine.transition import AtomicStep
from coagent_rllib.engine.under_way import UnderWay
from coagent_rllib.network.coagent import AGE, AHEAD, LAST_REWARD, PREV
from coagent_rllib.network.layout.features import encode_steps
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import CLOCK, LATENCY, MEMORY, OWN, PLAYING, UNDER_WAY, Wiring
from coagent_rllib.network.rules import Function
from coagent_rllib.parsing.spaces import pick

# Takes a coagent, its inputs [B, features], its model's state [B, units, size] and the env of each row.
# Returns raw outputs [B, units, components] and the model's next state.
Chooser = Callable[[Node, np.ndarray, np.ndarray, np.ndarray | slice], tuple[np.ndarray, np.ndarray]]
_FEW = 8  # outputs, beyond which one copy by index is faster than a copy of each


class Stepper(Blackboard):
    """An episode is `restart`, and then `observe` and `decide` for each env step.

    A caller that gives outputs itself takes the turns through a `Walk`, and then calls `advance`.
    """

    def __init__(self, wiring: Wiring, size: int, rng: np.random.Generator, for_critic: bool = True) -> None:
        super().__init__(wiring, size, for_critic)
        self.rng = rng
        self._clocked = for_critic and wiring.clock.width > 0
        places = wiring.places
        carried = [name for name in wiring.nodes if name + PREV in places]
        self._carried: list[Any] = [(places[name], places[name + PREV]) for name in carried]
        if len(carried) > _FEW:
            self._carried = [(wiring.columns(carried), wiring.columns([name + PREV for name in carried]))]
        self._memories = [(node.name, places[node.name + MEMORY]) for node in wiring.recurrent]
        self.under_way = {name: UnderWay(node, size, node.slots) for name, node in wiring.delayed.items()}
        self._shown_under_way = list(wiring.delayed) if for_critic else []
        self._shown_playing = [name for name in wiring.played if for_critic and name + PLAYING in places]
        self._read_by_itself = {
            name: [(places[s], places[s + OWN]) for s in (name + AGE, name + AHEAD) if s + OWN in places]
            for name in wiring.played
        }
        # The latency that each env's executions have in this episode.
        self._episode_latency = {
            name: np.zeros(size, np.int64)
            for name, node in wiring.delayed.items()
            if node.coagent.latency.known_ahead and name not in wiring.latencies
        }
        self.functions = {name: FunctionCall(wiring, node) for name, node in wiring.fixed.items()}
        # The action is read after `advance`, which may deliver the next step's outputs. These are the last step's.
        self._sent = {name: self.held[name].copy() for name in wiring.delayed if name in wiring.actions.outputs}
        # Of the coagents with an `idle`, whether they have delivered on any atomic step of this env step.
        self._acted: dict[str, np.ndarray] = {}
        if wiring.network.substeps > 1 or self._sent:
            self._acted = {name: self.executed[name].copy() for name in (*wiring.actions.idle, *wiring.actions.omitted)}
        self._changed = True  # whether an output on the board has changed on this atomic step
        self._action: Any = None  # of the first env, until an acting coagent executes
        self._schedule = (tuple(wiring.nodes.values()),) * wiring.network.substeps
        self._read = {*places, *wiring.actions.outputs, *wiring.played}  # those whose outputs need `deliver`
        self._bind()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_rules": None}  # they are bound to these very arrays

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def _bind(self) -> None:
        super()._bind()
        self._rules = {name: compile_rule(self, node) for name, node in self.wiring.nodes.items()}
        # These have nothing to decide at their start, which costs one env as much as a small model does.
        self._always = {name for name, node in self.wiring.learners.items() if not node.coagent.holds}
        self._always -= {*self.wiring.masks, *self.wiring.played}
        for name in self._always:
            self.executed[name][...] = True

    def restart(self, rows: np.ndarray | slice = ALL) -> None:
        """Begins a new episode in those envs."""
        self.step[rows] = self.time[rows] = 0
        count = len(self.step[rows])
        if LAST_REWARD in self.wiring.places:
            self.board[rows, self.wiring.places[LAST_REWARD]] = 0
        for state in self.model_state.values():
            if state.size:
                state[rows] = 0
        for name, under_way in self.under_way.items():
            under_way.clear(rows)
            self.delivered[name][rows] = False
        for name, node in self.wiring.nodes.items():
            if name + PREV in self.wiring.places:  # any other is overwritten before it is read
                forms = node.forms
                self._begin_with(
                    node, rows, node.coagent.initial.draw(forms.single, (count, node.units), self.rng, forms.dtype)
                )
        for name, latency in self._episode_latency.items():
            latency[rows] = self.wiring.nodes[name].coagent.latency.draw(count, self.rng)
            self.board[:, self.wiring.places[name + LATENCY].start] = encode_steps(latency)
        self._roll_over()

    def _begin_with(self, node: Node, rows: np.ndarray | slice, initial: np.ndarray) -> None:
        if (playback := self.playbacks.get(node.name)) is not None:
            playback.begin(rows, initial)
            initial = playback.due(self._base_of(node))[rows]  # other envs keep what showed on their last step
        self.held[node.name][rows] = initial
        self._publish(node)

    def decide(self, choose: Chooser, on_atomic_step: Callable[[], None] | None = None) -> None:
        """Takes the atomic steps of one env step, after which `action` is the env's."""
        for nodes in self._schedule:
            for node in nodes:
                self.turn(node, choose)
            if on_atomic_step:
                on_atomic_step()
            self.advance()

    def atomic_step(self, valid: np.ndarray) -> AtomicStep:
        """Returns what observers see when every coagent has had its turn."""
        latency = {name: own.latency for name, own in self.under_way.items()} if self.under_way else {}
        return AtomicStep(valid, self.board, self.step, self.time, self.executed, self.drawn, self.held, latency)

    def turn(self, node: Node, choose: Chooser | None) -> None:
        """Gives a coagent its turn: its rule says where it executes, and there it gives an output."""
        due = node.name in self._always or self.start(node)
        if due is not False:
            self.execute(node, choose, due is True)

    def execute(self, node: Node, choose: Any, everywhere: bool = False) -> None:
        """Gets and delivers the outputs of a coagent that has started. `choose` is asked only where it executes."""
        if not node.policy:
            return self._call(node)
        rows: Any = ALL
        inputs = self.board.take(node.columns, 1)
        state = self.model_state[node.name]
        if not everywhere and np.count_nonzero(executed := self.executed[node.name]) < executed.size:
            somewhere: Any = executed if node.units == 1 else executed.any(axis=1)
            rows = somewhere.nonzero()[0]
            if not len(rows):
                return
            inputs = inputs.take(rows, 0)
            state = state[rows] if state.size else state[: len(rows)]
        raw, after = choose(node, inputs, state, rows)
        if state.size:
            self.remember(node, after, rows)
        if node.name in self._read:  # as is every output that is held or under way
            self.deliver(node, raw, rows)
        else:
            self.drawn[node.name][...] = raw

    def _call(self, node: Node) -> None:
        """Calls a function. It is spared the last observation of an episode, on which no action follows."""
        rows = (self.executed[node.name][:, 0] & ~self.signals.idle).nonzero()[0]
        if len(rows):
            self.deliver(node, self.answers(node, rows), rows)

    def answers(self, node: Node, rows: np.ndarray) -> np.ndarray:
        """Returns a function's raw outputs in those envs."""
        return self.functions[node.name](self.function_inputs(node, rows), len(rows))

    def start(self, node: Node) -> Any:
        """Decides which envs and units execute, and notes that in `executed`. Returns it, or one bool for all."""
        if (name := node.name) in self.playbacks:
            self._play(node)
            for now, own in self._read_by_itself[name]:
                self.board[:, own] = self.board[:, now]
        if name in self.under_way:
            due = self._start_delayed(node)
        else:
            self.executed[name][...] = due = self._rules[name](self.rng)
        if name in self.wiring.masks:
            if isinstance(node.coagent.mask, Function) and self.executed[name].any():
                compute_mask(node.coagent.mask, self, node)
            self.signals.require_mask(name, self.executed[name])
        return due

    def _start_delayed(self, node: Node) -> Any:
        under_way, executed = self.under_way[node.name], self.executed[node.name]
        executed[...] = under_way.has_room()
        if not np.count_nonzero(executed):
            return False
        executed &= self._rules[node.name](self.rng)
        under_way.start(executed, self._latencies(node, executed), self.step, self.now())
        return executed

    def _latencies(self, node: Node, executed: np.ndarray) -> np.ndarray | int:
        """Returns the latency of each execution that starts."""
        if node.name in self.wiring.latencies:
            return self.signals.latency(node.name, executed)[executed.nonzero()[0]]
        if node.name in self._episode_latency:
            return self._episode_latency[node.name][executed.nonzero()[0]]
        return node.coagent.latency.draw(int(np.count_nonzero(executed)), self.rng)

    def now(self) -> np.ndarray:
        """Returns the time by which outputs age, in atomic steps of the episode."""
        return self.step

    def age_at_once(self, node: Node) -> int:
        """Returns the age of an output that shows on the turn on which it is drawn."""
        return 0

    def deliver(self, node: Node, raw: np.ndarray, rows: np.ndarray | slice = ALL) -> None:
        """Takes new outputs in `rows`, where the coagent must have started, for the units that did.

        They show at once, or after the coagent's latency.
        """
        name = node.name
        drawn = self.drawn[name]
        drawn[rows] = raw if node.units == 1 else np.where(self.executed[name][rows][:, :, None], raw, drawn[rows])
        if name in self.under_way:
            if not (
                self.executed[name].any() and self.under_way[name].fill(drawn, self.given[name], self.delivered[name])
            ):
                return
            shows = self.executed[name] & (self.under_way[name].latency == 0)
        else:
            shows = self.executed[name]
        if name in self.playbacks:
            self.playbacks[name].take(shows, self.age_at_once(node))
            self._play(node)
        elif name in self._read:
            self._publish(node)

    def _play(self, node: Node) -> None:
        """Shows the value that is due, with its age and what lies ahead."""
        name, places = node.name, self.wiring.places
        playback = self.playbacks[name]
        self.held[name][...] = playback.due(self._base_of(node))
        self._publish(node)
        if name + AGE in places:
            self.board[:, places[name + AGE]] = encode_steps(playback.age)
        if name + AHEAD in places:
            node.output.encode(self.board[:, places[name + AHEAD]], playback.ahead())
        if name in self.under_way and node.coagent.max_age is not None:
            self.delivered[name] &= playback.stands()  # one that came too old triggers nothing

    def _base_of(self, node: Node) -> np.ndarray | None:
        base = node.coagent.adds_to
        return None if base is None else self.wiring.nodes[base].shown.seen(self.held[base])

    def remember(self, node: Node, after: np.ndarray, rows: np.ndarray | slice = ALL) -> None:
        """Advances the model's state in `rows`, where the coagent must have started, for the units that did."""
        state = self.model_state[node.name]
        self._changed = True
        executed = self.executed[node.name]
        state[rows] = after if node.units == 1 else np.where(executed[rows][:, :, None], after, state[rows])

    def advance(self) -> None:
        """Ends the atomic step."""
        if self._acted:
            for name, acted in self._acted.items():
                acted[:] = self.delivered[name] | (acted & (self.step % self.wiring.network.substeps > 0)[:, None])
        if self.size == 1:  # where Python adds faster than NumPy
            self.step[0] = self.step.item() + 1
        else:
            self.step += 1
        for playback in self.playbacks.values():
            playback.age += 1
        if self.under_way:
            for name, sent in self._sent.items():
                sent[:], self._action = self.held[name], None
            for name in self.under_way:
                self.delivered[name].fill(False)
            self.arrive()
        elif self._changed or self._clocked or self.playbacks:
            self._roll_over()

    def arrive(self) -> None:
        """Delivers the outputs that are due on this atomic step, before any turn."""
        for name, under_way in self.under_way.items():
            if not under_way.arrive(self.step, self.given[name], delivered := self.delivered[name]):
                continue
            if (playback := self.playbacks.get(name)) is not None:
                playback.take(delivered, self.now()[:, None] - under_way.shown)
                if under_way.node.coagent.adds_to is None:  # else it must wait for its base's turn
                    np.copyto(self.held[name], playback.due(None), where=delivered[..., None])
            self._publish(under_way.node)
        if self._changed or self._clocked or self._shown_under_way:
            self._roll_over()

    def action(self) -> Any:
        """Returns the envs' actions as a batch, which cannot show what `action_of` omits."""
        plan = self.wiring.actions
        acted = self._acted or self.executed
        held = self.held | self._sent if self._sent else self.held
        if plan.idle:
            held = held | {name: np.where(acted[name][..., None], held[name], raw) for name, raw in plan.idle.items()}
        return plan.build(held)

    def action_of(self, batch: Any, row: int) -> Any:
        """Picks one env's action from a batch, without the parts of those idle coagents that are omitted."""
        plan = self.wiring.actions
        acted = self._acted or self.executed
        action = pick(self.wiring.action_space, batch, row)
        return plan.without(action, [n for n in plan.omitted if not acted[n][row, 0]]) if plan.omitted else action

    def action_one(self) -> Any:
        """Returns the first env's action, which the caller may keep or change."""
        if self._action is None:
            action = self.action_of(self.action(), 0)
            if self.wiring.actions.idle or self.wiring.actions.omitted:
                return action
            self._action = action
        if isinstance(self._action, np.number):  # which nobody can change
            return self._action
        return self._action.copy() if type(self._action) is np.ndarray else copy.deepcopy(self._action)

    def _publish(self, node: Node) -> None:
        if node.name in self.wiring.actions.outputs:
            self._action = None
        if node.name in self.wiring.places:
            node.shown.encode(self.board[:, self.wiring.places[node.name]], self.held[node.name])
            self._changed = True

    def _roll_over(self) -> None:
        """Copies each output to `NAME@prev`, and writes what only a critic reads, and the models' states."""
        for now, before in self._carried:
            self.board[:, before] = self.board[:, now]
        for name, place in self._memories:
            self.board[:, place] = self.model_state[name].reshape(self.size, -1)
        for name in self._shown_under_way:
            columns = self.board[:, self.wiring.places[name + UNDER_WAY]]
            self.under_way[name].write(columns, self.step, self.delivered[name])
        for name in self._shown_playing:
            self.playbacks[name].write(self.board[:, self.wiring.places[name + PLAYING]])
        for name, kept in self._before.items():
            kept[:] = self.held[name]
        self._changed = False
        if self._clocked:
            self.wiring.clock.write(self.board[:, self.wiring.places[CLOCK]], self.step)
