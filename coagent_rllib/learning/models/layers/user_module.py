"""A user's own torch module or RLModule as a coagent's model. RLModules are known by their methods, not by Ray."""

import copy
from functools import partial
from typing import Any

import torch
import tree
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from coagent_rllib.errors import CoagentError, brief, warn
from coagent_rllib.learning.models.layers.decoding import decode, examples
from coagent_rllib.network.layout.blueprint import Blueprint
from coagent_rllib.network.user_module import build_rl_module, unlogged

_ROWS = 2  # of the batch that a module is tried on


class _UnfitError(CoagentError):
    """The module cannot be built for, or run on, one form of its input."""


class UserModule(nn.Module):
    """Maps [B, features] to [B, 1, outputs]. With `in_space`, the module gets a batch of its input's own space.

    A stateful RLModule is a unit of `Recurrent`. Its state is kept less its initial one, so that it starts at 0.
    """

    first_state: Tensor

    def __init__(self, blueprint: Blueprint, outputs: int, in_space: bool) -> None:
        super().__init__()
        self.outputs = outputs
        self.blueprint = blueprint
        self.space = blueprint.input_space if in_space else None
        given = f"a batch of {brief(self.space)}" if in_space else f"[B, {blueprint.width}]"
        expected = f"its module must map {given} to [B, {outputs}]"
        try:
            self.module = _build(blueprint, outputs, self.space)
            self.speaks_rllib = hasattr(self.module, "forward_train")
            if self.speaks_rllib:
                _prepare_rl_module(self.module)
            self._keep_first_state()
            with torch.no_grad():
                logits = self(examples(blueprint, _ROWS) if in_space else torch.zeros(_ROWS, blueprint.width))[:, 0]
        except CoagentError:
            raise
        except Exception as error:  # a user's module can raise anything
            raise _UnfitError(f"{expected}, but failed: {error or repr(error)}") from error
        if logits.shape != (_ROWS, outputs):
            raise _UnfitError(f"{expected}, but gave {list(logits.shape)} for B = {_ROWS}.")
        self.finite = not logits.isnan().any()

    def observation(self, inputs: Tensor) -> Any:
        return inputs if self.space is None else decode(inputs, self.space, self.blueprint.segments)

    def _keep_first_state(self) -> None:
        self._nesting = self.module.get_initial_state() if hasattr(self.module, "get_initial_state") else {}
        parts = [torch.as_tensor(part, dtype=torch.float32).detach() for part in tree.flatten(self._nesting or {})]
        self._shapes = [part.shape for part in parts]
        self._nesting = tree.map_structure(lambda _: None, self._nesting)
        self.register_buffer("first_state", torch.cat([torch.zeros(0), *map(torch.ravel, parts)]), persistent=False)
        if len(self.first_state) != self.blueprint.state_size:
            raise CoagentError(
                f"its module has a state of {len(self.first_state)} numbers, where {self.blueprint.state_size} were "
                "expected. Give a stateful RLModule as itself, its class or its spec, and not through a function."
            )

    def encode(self, inputs: Tensor) -> Tensor:
        return inputs

    def advance(self, inputs: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        parts = (state + self.first_state).split([shape.numel() for shape in self._shapes], 1)
        shaped = [part.reshape(-1, *shape).contiguous() for part, shape in zip(parts, self._shapes, strict=True)]
        observation = tree.map_structure(lambda part: part[:, None], self.observation(inputs))  # an axis of time
        batch = {"obs": observation, "state_in": tree.unflatten_as(self._nesting, shaped)}
        found = _without_noise(self.module).forward_train(
            batch | {"seq_lens": torch.ones_like(state[:, 0], dtype=torch.int64)}
        )
        after = torch.cat([part.flatten(1) for part in tree.flatten(found["state_out"])], 1)
        return found["action_dist_inputs"][:, 0], after - self.first_state

    def decode(self, outputs: Tensor) -> Tensor:
        return outputs[:, None]

    def forward(self, inputs: Tensor) -> Tensor:
        if self._shapes:  # as at an episode's start
            return self.decode(self.advance(inputs, inputs.new_zeros(len(inputs), len(self.first_state)))[0])
        module = _without_noise(self.module)
        observation = self.observation(inputs)
        if self.speaks_rllib:
            return module.forward_train({"obs": observation})["action_dist_inputs"][:, None]
        return module(observation)[:, None]


def user_units(blueprint: Blueprint, outputs: int) -> list[UserModule]:
    """Builds each unit's module, for the form of input that the model names or else that the module works on."""
    form = blueprint.model.input
    if form == "space" and blueprint.input_space is None:
        raise CoagentError("input='space' needs one input alone, the observation or a view. Use 'flat'.")
    if form is None and blueprint.input_space is not None:
        first = _in_fitting_form(blueprint, outputs)
    else:
        first = UserModule(blueprint, outputs, form == "space")
    return [first, *(UserModule(blueprint, outputs, first.space is not None) for _ in range(blueprint.units - 1))]


def _in_fitting_form(blueprint: Blueprint, outputs: int) -> UserModule:
    """Prefers the flat vector if the module works on both, since its stored weights may have been trained on that."""
    try:
        with unlogged():
            flat = UserModule(blueprint, outputs, in_space=False)
    except _UnfitError as first:
        try:
            return UserModule(blueprint, outputs, in_space=True)
        except _UnfitError as second:
            raise CoagentError(f"{str(first).rstrip('.')}. Or else {second}") from second.__cause__
    if flat.finite and not flat.speaks_rllib:
        return flat
    with torch.random.fork_rng(devices=[]), unlogged():
        try:
            own = UserModule(blueprint, outputs, in_space=True)
        except _UnfitError:
            return flat
        if not flat.finite:  # as when it divides by the width of the space's bounds
            return own
        if not _compute_alike(flat, own):
            warn(
                f"{type(flat.module).__name__} works both on {brief(blueprint.input_space)} and on the flat vector, "
                "with different results, and gets the flat vector. To choose, give the model as "
                "{'module': ..., 'input': 'space'}, or with 'input': 'flat'."
            )
    return flat


@torch.no_grad()
def _compute_alike(flat: UserModule, own: UserModule) -> bool:
    """Compares the two at equal weights, which are shaken since a last layer may start at 0. It changes `own`."""
    weights = {key: tensor.clone() for key, tensor in flat.state_dict().items()}
    if {k: v.shape for k, v in weights.items()} != {k: v.shape for k, v in own.state_dict().items()}:
        return False
    for mine, theirs in zip(flat.parameters(), own.parameters(), strict=True):
        theirs.copy_(mine.add_(0.1 * torch.randn_like(mine)))
    inputs = examples(flat.blueprint, _ROWS)
    try:
        return torch.allclose(flat(inputs), own(inputs), atol=1e-5, equal_nan=True)
    finally:
        flat.load_state_dict(weights)


def _build(blueprint: Blueprint, outputs: int, space: Any) -> Any:
    given = blueprint.model.custom
    if isinstance(given, nn.Module):
        module = copied(given)
    elif hasattr(given, "module_class") or hasattr(given, "forward_train"):
        module = build_rl_module(given, blueprint.width, space, blueprint.output.drawn_space)
    else:
        module = given(blueprint.width, outputs)
    if not isinstance(module, nn.Module):
        raise CoagentError(f"its model function must return a torch module, but returned {brief(module)}.")
    return module


def _prepare_rl_module(module: Any) -> None:
    # RLlib's forward_train calls train() itself. The class is the user's, so only this instance is changed.
    module.train = partial(_stay_in_eval_mode, module)


def _stay_in_eval_mode(module: nn.Module, mode: bool = True) -> nn.Module:
    return _with_trainable_rnns(type(module).train(module, False))


def _without_noise(module: Any) -> Any:
    """Turns off dropout and batch statistics, which would score an output by another distribution than drew it."""
    return _with_trainable_rnns(module.eval())


def _with_trainable_rnns(module: nn.Module) -> nn.Module:
    """Puts torch's RNNs back into training mode, without their dropout. In eval mode cuDNN refuses their backward."""
    for part in module.modules():
        if isinstance(part, nn.RNNBase):
            part.training = True
            part.dropout = 0.0
    return module


class _Detaching(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), more: Any = None) -> Any:
        if function is Tensor.__deepcopy__ and not arguments[0].is_leaf:
            return arguments[0].detach().clone()
        return function(*arguments, **(more or {}))


def copied(module: Any) -> Any:
    """Deep-copies a module, even one that keeps a result of its last pass, as those with `weight_norm` do."""
    with _Detaching():
        return copy.deepcopy(module)


def has_own_weights(unit: UserModule) -> bool:
    """Says whether a module's weights were made elsewhere, and not drawn when it was built: a second build has them."""
    with torch.random.fork_rng(devices=[]), unlogged():
        again = _build(unit.blueprint, unit.outputs, unit.space).state_dict()
    weights = {key: weight.detach().cpu() for key, weight in unit.module.named_parameters() if weight.ndim > 1}
    return any(
        weight.unique().numel() > 2
        and key in again
        and not nn.parameter.is_lazy(again[key])
        and weight.equal(again[key].cpu())
        for key, weight in weights.items()
    )
