"""The baselines that learn nothing: random actions, and a function of the user's. They are only evaluated."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from coagent_rllib.analysis.curves import Curve
from coagent_rllib.engine.functions import imported_function
from coagent_rllib.engine.stepper import Chooser
from coagent_rllib.errors import CoagentError, FunctionError, brief, located
from coagent_rllib.experiment.files.experiment import Experiment
from coagent_rllib.experiment.runs.periodic_evaluation import evaluation_row
from coagent_rllib.network.functions import FunctionName
from coagent_rllib.network.layout.node import Node
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.parsing.signatures import signature_of
from coagent_rllib.parsing.spaces import leaves, reach
from coagent_rllib.simulators import imports
from coagent_rllib.simulators.registry import maker
from coagent_rllib.simulators.vector_envs import Maker


@dataclass(frozen=True)
class FixedArm:
    """`flat` has a network that only says who acts, and what is legal. A `script` gives the actions in its place."""

    flat: Experiment
    script: FunctionName | None = None

    def curve(self, budget: int, episodes: int, seed: int) -> Curve:
        """Returns one evaluation, as a level curve over the budget."""
        make = maker(self.flat.env, self.flat.env_config)
        make = make if self.script is None else partial(_Scripted, make, self.script)
        row = evaluation_row(self.flat, make, _uniform_chooser, episodes, seed)
        level = {key: np.full(2, value) for key, value in row.items()}
        return {"env_steps": np.array([0.0, budget]), "seconds": np.zeros(2), **level}


def read_script(given: str, experiment: Experiment) -> FunctionName:
    """Finds `module:function` as the experiment's own modules are found, and checks what it takes."""
    script = FunctionName(given)
    if folder := imports.folder_of([given.partition(":")[0]], experiment.places):
        script.folder = folder
    with located(label="--baselines"):
        _caller(script)
    return script


def _caller(script: FunctionName) -> Callable[[Any, Any], Any]:
    function = imported_function(script)
    signature = signature_of(function)
    required = [one for one in signature.parameters.values() if one.default is one.empty]
    if len(required) == 1 and "info" not in signature.parameters:
        return lambda observation, info: function(observation)
    try:
        signature.bind("observation", "info")
    except TypeError:
        raise CoagentError(
            f"{script} takes {signature}, but a scripted baseline is called with the env's observation, and its info "
            "if it has a second parameter. Write it as def act(observation, info)."
        ) from None
    return function


class _Scripted(gym.Wrapper):
    """Steps the env with the script's action, in place of the one that it is given."""

    def __init__(self, make: Maker, script: FunctionName) -> None:
        super().__init__(make())
        self._script = script
        self._act = _caller(script)
        self._shown: tuple[Any, Any] = None, None

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        self._shown = self.env.reset(**arguments)
        return self._shown

    def step(self, action: Any) -> Any:
        answer = self.env.step(self._scripted_action())
        self._shown = answer[0], answer[4]
        return answer

    def _scripted_action(self) -> Any:
        try:
            action = self._act(*self._shown)
        except Exception as error:
            raise FunctionError(f"the baseline {self._script} raised {type(error).__name__}: {error}.") from error
        if not _fits(action, self.action_space):
            raise FunctionError(
                f"the baseline {self._script} returned {brief(action)}, which is not an action of "
                f"{brief(self.action_space)}. Change what it returns."
            )
        return action


def _fits(action: Any, space: gym.Space) -> bool:
    """Says whether it is a value of the space. A Box's may lie outside it, and agents that do not act may be absent."""
    for path, leaf in leaves(space):
        if isinstance(space, gym.spaces.Dict) and isinstance(action, dict) and path[0] not in action:
            continue
        try:
            Output(leaf).raw(reach(action, path), "action")
        except (LookupError, TypeError, ValueError):
            return False
    return True


def _uniform_chooser(rng: np.random.Generator) -> Chooser:
    def choose(node: Node, inputs: np.ndarray, state: np.ndarray, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        shape = (len(inputs), node.units)
        output = node.output
        if output.mixed:
            raw = np.empty((*shape, output.width), np.float32)
            raw[..., output.mixed.is_discrete] = _categories(output.mixed.discrete, shape, rng)
            raw[..., ~output.mixed.is_discrete] = _reals(output.mixed.real, shape, rng)
            return raw, state
        if not output.sizes:
            return _reals(output, shape, rng), state
        legal = inputs.reshape(*shape, -1) > 0 if inputs.size else True  # it reads nothing but its mask
        return _categories(output, shape, rng, legal), state

    return choose


def _categories(output: Output, shape: tuple[int, int], rng: np.random.Generator, legal: Any = True) -> np.ndarray:
    scores = np.where(legal, rng.random((*shape, output.features)), -1)
    parts = np.split(scores, np.cumsum(output.sizes)[:-1], axis=-1)
    return np.stack([part.argmax(axis=-1) for part in parts], axis=-1).astype(np.float32)


def _reals(output: Output, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Draws evenly within the bounds, and from a standard normal where there are none."""
    centre, radius = output.scale
    size = (*shape, output.width)
    bounded = (output.low > -1e30) & (output.high < 1e30)
    return np.where(bounded, centre + radius * rng.uniform(-1, 1, size), rng.standard_normal(size)).astype(np.float32)
