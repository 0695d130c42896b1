"""Walks through the turns of an atomic step for a caller that gives some of the outputs itself."""

from collections.abc import Collection, Sequence

from coagent_rllib.engine.stepper import Chooser, Stepper
from coagent_rllib.network.coagent import PREV, sender_of
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.wiring import Wiring

Turns = Sequence[Sequence[Node]]


class Walk:
    """Stops once for each group of coagents in `asked`. Before stop i, the stepper takes the turns of `between[i]`.

    `between` has one more entry, for the turns after the last stop. `choose` answers for any learners in it.
    """

    def __init__(self, stepper: Stepper, asked: Turns, between: Turns) -> None:
        self._stepper, self._asked, self._between = stepper, asked, between
        self.stop = 0
        self.choose: Chooser | None = None

    @property
    def asked(self) -> Sequence[Node]:
        """The coagents of the present stop."""
        return self._asked[self.stop]

    def ask(self) -> Sequence[Node]:
        """Goes to the present stop, and decides which of its coagents execute."""
        self.take_turns_before()
        for node in self.asked:
            self._stepper.start(node)
        return self.asked

    def answer(self) -> bool:
        """Delivers what the caller has put into `stepper.drawn`. Returns whether the atomic step's turns are over."""
        for node in self.asked:
            self._stepper.deliver(node, self._stepper.drawn[node.name])
        self.stop += 1
        if self.stop < len(self._asked):
            return False
        self.take_turns_before()
        self.stop = 0
        return True

    def take_turns_before(self) -> None:
        for node in self._between[self.stop]:
            self._stepper.turn(node, self.choose)


def one_by_one(wiring: Wiring, names: Collection[str]) -> tuple[Turns, Turns]:
    """Returns the `asked` and `between` of a walk that stops at each of the named coagents."""
    asked: list[list[Node]] = []
    between: list[list[Node]] = [[]]
    for name, node in wiring.nodes.items():
        if name in names:
            asked.append([node])
            between.append([])
        else:
            between[-1].append(node)
    return asked, between


def layer_by_layer(wiring: Wiring) -> tuple[Turns, Turns]:
    """Returns those of a walk that stops at all learners which do not wait for each other. A function takes no stop."""
    nodes = wiring.nodes
    depth: dict[str, int] = {}
    for name, node in nodes.items():
        read = {sender_of(source) for source in node.coagent.inputs if not source.endswith(PREV)} - {name}
        needs = nodes.keys() & {*read, node.coagent.execute.trigger, node.coagent.adds_to}
        depth[name] = max((depth[other] + nodes[other].coagent.learns for other in needs), default=0)
    count = 1 + max(depth[name] for name in wiring.learners)
    asked: list[list[Node]] = [[] for _ in range(count)]
    between: list[list[Node]] = [[] for _ in range(count + 1)]
    for name, node in nodes.items():
        (asked if node.coagent.learns else between)[depth[name]].append(node)
    return asked, between
