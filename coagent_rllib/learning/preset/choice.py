"""The choices of `preset: auto`. docs/theory.md lists them, and docs/results.md what they earn."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coagent_rllib.learning.preset.keys import OVERRIDES
from coagent_rllib.learning.update.hindsight import obstacles
from coagent_rllib.learning.update.update import CRITIC
from coagent_rllib.network.layout.wiring import Wiring

_USUAL_STEPS = 300_000  # what a run of unknown length is taken for
_SHORT_RUN = 200_000  # env steps
_LONG_RUN = 700_000  # env steps. ELU layers and more entropy learn more slowly at first, and go further
_AMPLE = 400_000  # env steps for each component of the action
_LR, _CRITIC_LR = 2e-3, 3e-3
_LR_BY_KIND = {"linear": 2e-2, "tabular": 5e-2}  # one weight does there what many do together in a deep model
_SPREAD_TRAVEL = 4.0  # how far a Gaussian's log standard deviation could move in the whole run
_SMALLEST_BATCH = 1024
_PASSES = 8  # over each env step, by epochs and by reuse together


@dataclass(frozen=True)
class Run:
    """What the preset knows of a run, beside its network."""

    env_steps: int | None
    envs: int  # on all runners
    critic: str = "shared"
    learners: int = 1
    fragment: int | None = None  # a `rollout_fragment_length` of the user's
    hz: float | None = None  # of a device, whose every step is dear
    overlap: bool = False

    @property
    def planned_steps(self) -> int:
        return self.env_steps or _USUAL_STEPS


def choose(wiring: Wiring, run: Run, given: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the settings that `given` lacks, chosen so that they fit those in it."""
    chosen = _batches(wiring, run, given) | _horizons(wiring, run, given) | _exploration(wiring, run)
    chosen |= _update_sizes(run, chosen | dict(given))
    chosen["credit"] = "hindsight" if _gains_from_hindsight(wiring) else "sampled"
    chosen["model_config"] = {"fcnet_activation": "elu" if run.planned_steps > _LONG_RUN else "tanh"}
    chosen["normalize_observations"] = True
    normalised = given.get("normalize_observations", True)
    chosen["observation_limit"] = 2.0 if normalised else None
    chosen["normalize_until"] = _normalize_until(wiring, run) if normalised else None
    if run.hz:
        chosen |= _on_a_device(wiring, run, run.hz, given)
    chosen |= _learning_rates(wiring, run, (chosen | dict(given))["optimizer"], given)
    return {key: value for key, value in chosen.items() if key not in given}


def _on_a_device(wiring: Wiring, run: Run, hz: float, given: Mapping[str, Any]) -> dict[str, Any]:
    """Returns what differs where every step is dear: an update every few seconds, from many old batches.

    A correction has only slow and faint effects left to learn. So it looks further ahead, and at more steps at once.
    """
    corrects = _corrects_a_function(wiring)
    least = max(400 if corrects else 200, round(2 * hz), given.get("minibatch_size") or 0)
    batch = given.get("train_batch_size", least)
    chosen = {
        "train_batch_size": batch,
        "minibatch_size": batch,
        "reuse_batches": 48 if corrects else 32,
        "num_epochs": 1,
        "batch_mode": "truncate_episodes",
        "max_kl": 0.1,
        "clip_param": 0.3,
        "optimizer": {"type": "soap", "vector_lr_scale": 0.04},  # or so much reuse would shrink the spread to nothing
        "bound_penalty": 0.1,  # each step is reused so often that a mean drifts out of reach
        "novelty_bonus": 0.0,
        # Few steps must tell the effect of a correction's draw from that of a disturbance, so it draws more widely.
        "initial_log_std": min(_log_std(wiring), -0.7 if corrects else 0.0),
        "model_config": {"fcnet_activation": "elu"},
        "observation_limit": None,  # with small batches, it would shift the inputs from one update to the next
        "normalize_until": None,
    }
    if run.critic != "none":
        ahead = max(25, hz / 2)  # so few steps cannot average out a long horizon
        gamma = min(round(1 - 1 / (4 * ahead if corrects else ahead), 5), given.get("max_gamma") or 1)
        chosen |= {"gamma": gamma, "max_gamma": None, "lambda_": round(1 - 10 / ahead, 3)}
    return chosen


def _has_real_actions(wiring: Wiring) -> bool:
    return not any(output.sizes or output.mixed for output in wiring.actions.outputs.values())


def _corrects_a_function(wiring: Wiring) -> bool:
    return all(wiring.nodes[name].coagent.adds_to in wiring.fixed for name in wiring.actions.outputs)


def _normalize_until(wiring: Wiring, run: Run) -> int | None:
    """Fixes the observations' scale early in a short run with real actions.

    There the running mean still follows the policy quickly. That moves the point at which the policy balances, which
    moves the mean further. A correction starts near its final behaviour, so its mean moves little.
    """
    drifts = run.planned_steps < _SHORT_RUN and _has_real_actions(wiring) and not _corrects_a_function(wiring)
    return 20_000 if drifts else None


def _steps_per_component(wiring: Wiring, run: Run) -> float:
    outputs = wiring.actions.outputs.items()
    return run.planned_steps / sum(wiring.nodes[name].units * output.width for name, output in outputs)


def _has_ample_steps(wiring: Wiring, run: Run) -> bool:
    """Says whether a run with real actions can afford to learn slowly, which more often finds the best gait.

    Discrete tasks with rare rewards need their reuse however long they run.
    """
    return _has_real_actions(wiring) and run.planned_steps > _LONG_RUN and _steps_per_component(wiring, run) >= _AMPLE


def _batches(wiring: Wiring, run: Run, given: Mapping[str, Any]) -> dict[str, Any]:
    """Aims at about 500 updates in a run."""
    batch = _SMALLEST_BATCH * 2 ** int(np.clip(round(math.log2(run.planned_steps / 500_000)), 0, 5))
    # Reuse corrects for the outputs of an older policy, but not for the states that it led to. Over the long horizon
    # that ample steps allow, that bias costs more than the reuse saves.
    ample = _has_ample_steps(wiring, run)
    batch = max(
        batch, 8 * _SMALLEST_BATCH if ample else 0, 16 * run.envs, (given.get("minibatch_size") or 0) * run.learners
    )
    multiple = math.lcm(run.learners, run.fragment * run.envs if run.fragment else 1)
    batch = given.get("train_batch_size", math.ceil(batch / multiple) * multiple)
    kept = 2 if run.overlap else 4  # with overlap, even the newest batch is one update old
    reuse = given.get("reuse_batches", kept if run.critic == "shared" and not ample else 1)
    minibatch = 256 if batch <= _SMALLEST_BATCH else batch // (16 if ample else 2)
    return {
        "train_batch_size": batch,
        "minibatch_size": max(1, min(minibatch, batch // run.learners)),
        "reuse_batches": reuse,
        "num_epochs": math.ceil(_PASSES / reuse),
        "batch_mode": "complete_episodes" if run.critic == "none" else "truncate_episodes",
    }


def _horizons(wiring: Wiring, run: Run, given: Mapping[str, Any]) -> dict[str, Any]:
    """Looks further ahead the more env steps there are to average out each component of the action."""
    if run.critic == "none":
        return {"gamma": 0.99, "max_gamma": None, "lambda_": 1.0}
    steps = _steps_per_component(wiring, run)
    horizon = np.clip((steps / 7000) ** 2, 100, 10_000)
    trace = 50 if _has_ample_steps(wiring, run) else np.clip(steps / 15_000, 10, 33)
    max_gamma = None if "gamma" in given else round(float(1 - 1 / horizon), 5)
    gamma = min(0.99, given.get("max_gamma") or 1)
    return {"gamma": gamma, "max_gamma": max_gamma, "lambda_": round(float(1 - 1 / trace), 3)}


def _log_std(wiring: Wiring) -> float:
    """Narrows the noise of a wide Gaussian, whose components' draws add up."""
    real = 1
    for node in wiring.learners.values():
        output = node.output.mixed.real if node.output.mixed else node.output
        if not output.sizes and node.coagent.model.kind != "custom":
            real = max(real, node.units * output.width)
    return round(max(-1.5, -2 / 3 * math.log(real)), 2) if real > 1 else 0.0


def _exploration(wiring: Wiring, run: Run) -> dict[str, Any]:
    curious = max(2, round(min(0.2 * run.planned_steps, max(40_000, 0.1 * run.planned_steps))))
    log_std = 0.0 if _has_ample_steps(wiring, run) else _log_std(wiring)
    # The correction of a function begins with what that knows, which wild draws would throw away.
    corrects = _corrects_a_function(wiring)
    return {
        "initial_log_std": min(log_std, -1.0) if corrects else log_std,
        "entropy_coeff": 0.008 if run.planned_steps > _LONG_RUN else 0.003,
        "bound_penalty": 0.0,
        "novelty_bonus": 0.0 if corrects else [[0, 1.0], [curious // 2, 1.0], [curious, 0.0]],
    }


def _lr(run: Run) -> float:
    return _rounded(_LR * min(1, _USUAL_STEPS / run.planned_steps) ** 0.25)


def _update_sizes(run: Run, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Chooses the optimiser, and how far an update may go."""
    minibatch = settings["minibatch_size"] or settings["train_batch_size"] * settings["reuse_batches"]
    optimiser_steps = run.planned_steps * settings["num_epochs"] * settings["reuse_batches"] / minibatch
    scale = _rounded(np.clip(_SPREAD_TRAVEL / (_lr(run) * optimiser_steps), 0.05, 0.4))
    optimizer = {"type": "soap", "vector_lr_scale": scale}
    return {"optimizer": optimizer, "max_kl": 0.06, "clip_param": 0.2, "use_kl_loss": False}


def _learning_rates(wiring: Wiring, run: Run, optimizer: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    def annealed(rate: float) -> Any:
        return rate if run.env_steps is None else [[0, rate], ["50%", rate], ["100%", 0.0]]

    soap = optimizer.get("type") == "soap"
    rates = {} if run.critic == "none" else {CRITIC: _CRITIC_LR}
    for policy, blueprint in wiring.blueprints.items():
        if (kind := blueprint.model.kind) in _LR_BY_KIND:
            rates[policy] = _LR_BY_KIND[kind]
    overrides = {} if "lr" in given else {name: {"lr": annealed(rate)} for name, rate in rates.items()}
    for name, own in overrides.items():
        if soap and "optimizer" not in given and name != CRITIC and wiring.blueprints[name].model.kind == "tabular":
            own["optimizer"] = {"type": "soap", "vector_lr_scale": 1.0}
    return {"lr": annealed(_lr(run) if soap else _lr(run) / 2), OVERRIDES: overrides}


def _rounded(number: float) -> float:
    return float(f"{number:.2g}")


def _gains_from_hindsight(wiring: Wiring) -> bool:
    """Says whether a hidden coagent draws several variables at once, each of whose credit the others would blur."""
    sampled = obstacles(wiring)
    return any(node.units * node.output.width > 1 for name, node in wiring.learners.items() if name not in sampled)
