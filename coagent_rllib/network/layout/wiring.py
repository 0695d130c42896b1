"""A network bound to an env's spaces.

Everything that a coagent or a critic can read on an atomic step lies side by side in one float32
row, the *board*: the observation, its views, the flags and masks, this step's outputs, the outputs of
the step before, ages and chunks, the clock, and, as the step found them, the outputs that are under way or being
played and the states of recurrent models. Each reader has a list of columns.
"""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from coagent_rllib.errors import CoagentError, brief, located
from coagent_rllib.network.coagent import AGE, AHEAD, LAST_REWARD, PREV, CheckedCoagent, sender_of
from coagent_rllib.network.layout.actions import ActionPlan
from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.layout.clock import Clock
from coagent_rllib.network.layout.features import Encoder, Segment
from coagent_rllib.network.layout.forms import Forms, forms_of
from coagent_rllib.network.layout.node import Node, slots_of
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.model_checks import require_alike, require_discrete_inputs
from coagent_rllib.network.network import Network
from coagent_rllib.network.rules import Function, When
from coagent_rllib.network.sections import about
from coagent_rllib.network.sharing import with_shared_policies
from coagent_rllib.network.signal import ACTION_MASK, Signal
from coagent_rllib.parsing import limits

MASK, FLAG, MEMORY, UNDER_WAY = "@mask", "@flag", "@memory", "@under way"  # after a coagent's name
PLAYING, LATENCY = "@playing", "@latency"
OWN = "@own"  # after a coagent's age or chunk: as it read them itself, before its turn changed them
CLOCK, ENV_STATE = "@clock", "@state"
_LONG_ONE_HOT = 32
_AGES: Space = spaces.Discrete(2**62)


class Wiring:
    """With `env_state_space`, the critic also reads the env's own state, which comes in the info under `ENV_STATE`."""

    def __init__(
        self, network: Network, observation_space: Space, action_space: Space, env_state_space: Space | None = None
    ) -> None:
        self.network = network = with_shared_policies(network, observation_space, action_space)
        self.env_state_space = env_state_space
        self.observation_space, self.action_space = observation_space, action_space
        self.actions = ActionPlan(network.action, network.coagents, action_space)
        self.clock = Clock(network)
        self.width = 0
        self.places: dict[str, slice] = {}  # where each source lies on the board
        self.segments: dict[str, tuple[Segment, ...]] = {}
        self.encoders: dict[str, Encoder] = {}
        self.unencoded: dict[str, Space] = {}  # what only functions read, and no model could
        self.aliases: set[str] = set()  # the views that are only a run of the observation's columns
        self._one_hot: set[str] = set()  # the constant views that share their columns
        self.flags: dict[str, Signal] = {}  # by coagent
        self.masks: dict[str, Signal | Function] = {}
        self.latencies = {name: c.latency.signal for name, c in network.coagents.items() if c.latency.signal}
        self.rewards = list(dict.fromkeys(c.reward for c in network.coagents.values() if c.reward))
        self._channels = {signal: index for index, signal in enumerate(self.rewards, 1)}
        self.budgets = {name: c.execution_budget for name, c in network.coagents.items() if c.execution_budget}

        forms = forms_of(network, self.actions.outputs)
        read = {source for coagent in network.coagents.values() for source in coagent.inputs}
        self.read_by_models = {source for c in network.coagents.values() if c.learns for source in c.inputs}
        played = {name for name, coagent in network.coagents.items() if _is_played(name, coagent, read)}
        self._place_observation(read)
        if LAST_REWARD in read:
            self._place(LAST_REWARD, (Segment(shape=(1,), observed=True),))
        self._place_signals(forms)
        remembered = self._place_outputs(forms, read, played)
        self._place(CLOCK, (Segment(shape=(self.clock.width,)),))

        places = (self.places[s] for c in network.coagents.values() for s in c.inputs if s not in self.unencoded)
        reads = sum(place.stop - place.start for place in places)
        limits.require_within(reads, limits.READS, "features read in all", "Give coagents fewer or smaller inputs.")

        # What makes network and env Markov. An output that is neither held nor read later adds nothing.
        for_critic = [*(["obs"] if "obs" in self.encoders else self.encoders), *remembered, CLOCK]
        for_critic += [name + FLAG for name in self.flags]
        if LAST_REWARD in read:
            for_critic.append(LAST_REWARD)
        if env_state_space is not None:
            with located(label="the env's state()"):
                self.env_state_encoder = Encoder(env_state_space)
            self._place(ENV_STATE, self.env_state_encoder.segments)
            for_critic.append(ENV_STATE)
        self._for_critic = for_critic

        self.nodes: dict[str, Node] = {}
        self.blueprints: dict[str, Blueprint] = {}
        self.members: dict[str, list[Node]] = {}  # the coagents of each policy
        for name in network.order:
            with about(name):
                self._add_node(name, forms)
        self.learners = {name: node for name, node in self.nodes.items() if node.coagent.learns}
        self.fixed = {name: node for name, node in self.nodes.items() if not node.coagent.learns}
        self.delayed = {name: node for name, node in self.nodes.items() if node.coagent.latency}
        self.recurrent = [node for node in self.learners.values() if self.blueprints[node.policy].state_size]
        self.played = {name: node for name, node in self.nodes.items() if name in played}  # see `engine.playback`
        self.critic_segments = tuple(segment for source in for_critic for segment in self.segments[source])
        self.critic_segments += tuple(s for node in self.recurrent for s in self.blueprints[node.policy].state_segments)
        total = sum(blueprint.parameter_bound() for blueprint in self.blueprints.values())
        limits.require_within(total, limits.PARAMETERS, "parameters", "Use smaller models or fewer units.")

    @cached_property
    def public_columns(self) -> np.ndarray:
        """The columns that any central critic reads."""
        return self.columns(self._for_critic)

    @cached_property
    def critic_columns(self) -> np.ndarray:
        """Those that our own critic reads, which has the models' states too."""
        return np.concatenate([self.public_columns, *map(self.shown_columns, self.recurrent)])

    @property
    def reads_signals(self) -> bool:
        return bool(self.flags or self.masks or self.latencies)

    def space_of(self, source: str) -> Space | None:
        """Returns an input's space, or None for a plain number or a population's array."""
        if source in self.encoders:
            return self.encoders[source].space
        if source in self.unencoded:
            return self.unencoded[source]
        sender = self.nodes.get(sender_of(source))
        if sender is None or sender.coagent.units is not None:
            return None
        if source.endswith(AGE):
            return _AGES
        return (sender.forms.ahead if source.endswith(AHEAD) else sender.shown).space

    def _place(self, source: str, segments: tuple[Segment, ...]) -> None:
        start = self.width
        self.width += sum(segment.width for segment in segments)
        # An output that is kept for the next step lies on the board twice.
        limits.require_within(self.width // 2, limits.ALL_FEATURES, "features in all", "Use smaller views or outputs.")
        self.places[source], self.segments[source] = slice(start, self.width), segments

    @cached_property
    def pixel_columns(self) -> np.ndarray:
        """Whether each column of the board is a byte divided by 255."""
        found = np.zeros(self.width, bool)
        for source, segments in self.segments.items():
            if any(segment.pixels for segment in segments):
                found[self.places[source]] = np.repeat([s.pixels for s in segments], [s.width for s in segments])
        return found

    def columns(self, sources: list[str]) -> np.ndarray:
        places = [self.places[source] for source in sources]
        return np.concatenate([np.arange(0), *(np.arange(place.start, place.stop) for place in places)])

    def shown_columns(self, node: Node) -> np.ndarray:
        """Returns the columns of a coagent's state that a critic reads."""
        return node.row[len(node.columns) :][self.blueprints[node.policy].state_shown]

    def _place_encoder(self, source: str, space: Space, read: set[str]) -> None:
        try:
            encoder = Encoder(space)
        except CoagentError:
            if source in self.read_by_models:
                raise
            encoder = None
        if encoder is not None and (source in self.read_by_models or not self._spares_critic(encoder)):
            self.encoders[source] = encoder
            self._place(source, encoder.segments)
        elif source in read:
            self.unencoded[source] = space

    def _spares_critic(self, encoder: Encoder) -> bool:
        """Keeps a planner's camera from the critic of a correction. Other networks' stored critics read theirs."""
        corrects = any(coagent.adds_to for coagent in self.network.coagents.values())
        return corrects and any(segment.image for segment in encoder.segments)

    def _place_observation(self, read: set[str]) -> None:
        self._place_encoder("obs", self.observation_space, read)  # if no model can read it, the critic gets the views
        constants = [view for name, view in self.network.views.items() if name in read and view.value is not None]
        sizes = Counter(int(view.space.n) for view in constants if isinstance(view.space, spaces.Discrete))
        for name, view in self.network.views.items():
            with located("views", name, label=f"view {name!r}"):
                space = view.space_within(self.observation_space)
                if name in read and view.key and view.indices is None and "obs" in self.encoders:
                    self.encoders[name] = Encoder(space)
                    self.places[name] = self.encoders["obs"].places.get(
                        tuple(view.path(self.observation_space)), slice(0, 0)
                    )
                    self.segments[name] = self.encoders[name].segments
                    self.aliases.add(name)
                elif name in read and view.value is not None and _shares_columns(space, sizes):
                    self._place_one_hot(name, space, int(view.value))
                elif name in read:
                    self._place_encoder(name, space, read)

    def _place_one_hot(self, name: str, space: Any, value: int) -> None:
        """Places a constant as a window onto one run of zeros with a 1 in its middle, which all of its size share.

        The ids of a team would otherwise take the square of its size.
        """
        size = int(space.n)
        run = f"@one-hot {space.n}"
        if run not in self.places:
            self._place(run, (Segment(shape=(2 * size - 1,)),))
        start = self.places[run].start + size - 1 - (value - int(space.start))
        self.encoders[name] = Encoder(space)
        self.places[name] = slice(start, start + size)
        self.segments[name] = self.encoders[name].segments
        self._one_hot.add(name)

    def _place_signals(self, forms: dict[str, Forms]) -> None:
        if self.network.action_mask and not isinstance(self.action_space, spaces.Discrete):
            raise CoagentError(
                f"action_mask needs a Discrete action, but the env takes {brief(self.action_space)}. "
                "Give each coagent a 'mask' of its own.",
                ("action_mask",),
            )
        for name, coagent in self.network.coagents.items():
            units = coagent.units or 1
            if coagent.execute.signal:
                self.flags[name] = coagent.execute.signal
                self._place(name + FLAG, (Segment(shape=(units,)),))
            with about(name):
                if (mask := self._mask_of(name, forms[name].shown)) is not None:
                    self.masks[name] = mask
                    self._place(name + MASK, (Segment(shape=(units * forms[name].shown.features,)),))

    def _mask_of(self, name: str, output: Output) -> Signal | Function | None:
        coagent = self.network.coagents[name]
        if not (self.network.action_mask and name in self.actions.outputs):
            if coagent.mask is not None and not output.sizes:
                found = brief(output.space)
                raise CoagentError(
                    f"a mask needs a discrete output, but this one is {found}. "
                    "Remove it, or give the discrete part a coagent of its own.",
                    ("mask",),
                )
            return coagent.mask
        if coagent.mask is not None:
            raise CoagentError("it has a mask, and the network sets action_mask too. Keep one.", ("mask",))
        obstacles = {"latency": coagent.latency, "function": not coagent.learns, "chunk": coagent.chunk > 1}
        if key := next((key for key, found in obstacles.items() if found), None):
            raise CoagentError(
                f"action_mask cannot keep the action of a coagent with a {key} legal. Remove it, or let another "
                "coagent read this one and act.",
                (key,),
            )
        if not (coagent.execute.always or coagent.execute.signal):
            raise CoagentError(
                "with action_mask it must always execute, since a held action can become illegal. Remove 'execute' "
                "or, if the env copes with that, give the coagent 'mask: {info: action_mask}' instead.",
                ("execute",),
            )
        return ACTION_MASK

    def _place_outputs(self, forms: dict[str, Forms], read: set[str], played: set[str]) -> list[str]:
        """Returns the sources that carry over from the step before."""
        remembered = []
        carried = self._carried(read)
        for name, coagent in self.network.coagents.items():
            units = coagent.units or 1
            with about(name):
                given = _segments(coagent, forms[name].given)
            if name in carried or name in read:
                self._place(name, _segments(coagent, forms[name].shown))
            for source, segments in ((name + AGE, (Segment(shape=(units,)),)), (name + AHEAD, given)):
                if source in read:
                    self._place(source, segments)
                if source in coagent.inputs:
                    self._place(source + OWN, segments)
            state = {}
            if name in carried:
                state[PREV] = self.segments[name]
            if slots := slots_of(coagent):
                # Each slot's output, whether it will show and how soon it is due, and whether one was just delivered.
                width = slots * sum(segment.width for segment in given) + (2 * slots + 1) * units
                state[UNDER_WAY] = (Segment(shape=(width,), unscaled=given[0].unscaled),)
            if name in carried and name in played:
                state[PLAYING] = (*given, Segment(shape=(units,)))  # what lies ahead, and its age
            if coagent.latency.known_ahead:
                state[LATENCY] = (Segment(shape=(1,)),)
            for suffix, segments in state.items():
                self._place(name + suffix, segments)
                remembered.append(name + suffix)
        return remembered

    def _carried(self, read: set[str]) -> set[str]:
        """Finds the coagents of which something from an earlier step can be read, and so their `initial` too."""
        carried = set()
        for name in reversed(self.network.order):
            coagent = self.network.coagents[name]
            if name + PREV in read or coagent.holds or {name + AGE, name + AHEAD} & set(coagent.inputs):
                carried.add(name)
            if name in carried and coagent.adds_to:
                carried.add(coagent.adds_to)
        return carried

    def _add_node(self, name: str, forms: dict[str, Forms]) -> None:
        coagent = self.network.coagents[name]
        output = forms[name].given
        policy = self.network.policy_of(name)
        coagent.initial.check(forms[name].single)
        if isinstance(coagent.execute, When):
            coagent.execute.check(forms[coagent.execute.when].shown.space)
        if not coagent.learns:
            self.nodes[name] = Node(name, coagent, "", output, forms[name], 1, self.columns([]), self.columns([]))
            return
        masked = name in self.masks
        inputs = tuple(self.segments[source] for source in coagent.inputs)
        units = coagent.units or 1
        only = self.encoders.get(coagent.inputs[0]) if len(coagent.inputs) == 1 else None
        space = None if only is None else only.space
        mask_width = units * output.features * masked
        heads = self._head_inputs(coagent)
        blueprint = Blueprint(inputs, output, units, coagent.model, mask_width, heads, space, bool(coagent.adds_to))
        if (prior := coagent.model.prior) is not None and output.sizes != (len(prior),):
            raise CoagentError(
                f"prior lists {len(prior)} probabilities, but the output is {brief(output.space)}. "
                "List one for each value of a Discrete output.",
                ("model", "prior"),
            )
        require_discrete_inputs(coagent, (s for s in coagent.inputs if not self._is_discrete(s)))
        if coagent.model.kind == "tabular":
            blueprint.check_table()
        shared = self.blueprints.setdefault(policy, blueprint)
        if shared is not blueprint:
            require_alike(policy, self.members[policy][0].name, _traits(blueprint), _traits(shared))
        sources = [source + OWN if source in (name + AGE, name + AHEAD) else source for source in coagent.inputs]
        columns = self.columns([*sources, *([name + MASK] if masked else [])])
        row = columns
        if shared.state_size:
            self._place(name + MEMORY, (Segment(shape=(units * shared.state_size,)),))
            row = np.concatenate([columns, self.columns([name + MEMORY])])
        channel = 0 if coagent.reward is None else self._channels[coagent.reward]
        sparse = not self._one_hot.isdisjoint(coagent.inputs)
        self.nodes[name] = Node(name, coagent, policy, output, forms[name], units, columns, row, channel, sparse)
        self.members.setdefault(policy, []).append(self.nodes[name])

    def _is_discrete(self, source: str) -> bool:
        return all(segment.sizes for segment in self.segments[source])

    def _head_inputs(self, coagent: CheckedCoagent) -> tuple[int, ...]:
        count = 1
        for source in coagent.model.heads:
            if not self._is_discrete(source):
                raise CoagentError(f"heads needs a discrete input, but {source!r} is continuous.", ("model", "heads"))
            for size in (size for segment in self.segments[source] for size in segment.sizes):
                limits.require_within(count := count * size, limits.HEADS, "heads", "Name an input with fewer values.")
        return tuple(sorted(map(coagent.inputs.index, coagent.model.heads)))

    def __deepcopy__(self, memo: object) -> "Wiring":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Wiring, (self.network, self.observation_space, self.action_space, self.env_state_space)


def _is_played(name: str, coagent: CheckedCoagent, read: set[str]) -> bool:
    """Says whether anything but the last output that was delivered decides what the coagent's readers get."""
    changes = coagent.chunk > 1 or coagent.adds_to is not None or coagent.max_age is not None
    return changes or name + AGE in read or name + AHEAD in read


def _segments(coagent: CheckedCoagent, output: Output) -> tuple[Segment, ...]:
    real = output.mixed.real if output.mixed else output
    unscaled = not real.sizes and not (coagent.learns and real.has_unit_scale)
    return tuple(replace(segment, unscaled=unscaled) for segment in output.segments(coagent.units or 1))


def _shares_columns(space: Space, sizes: Counter[int]) -> bool:
    return isinstance(space, spaces.Discrete) and int(space.n) >= _LONG_ONE_HOT and sizes[int(space.n)] > 1


def _traits(blueprint: Blueprint) -> dict[str, Any]:
    return {
        "input sizes": [segment.sizes or segment.shape for segment in blueprint.segments],
        "output": blueprint.output.space,
        "the place of heads among the inputs": blueprint.head_inputs,
        "masking": bool(blueprint.mask_width),
    }
