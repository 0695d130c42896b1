"""The paper's case study: option-critic's own gradient theorems give the coagent network's gradient."""

from collections.abc import Mapping

import gymnasium as gym
import numpy as np
from scipy.special import softmax

from coagent_rllib import architectures
from coagent_rllib.analysis.exact import ExactSolver
from coagent_rllib.analysis.reproduce.result import Result, panels
from coagent_rllib.analysis.reproduce.setting import grid, random_tables

OPTIONS, GAMMA = 3, 0.9
_BAR = 1e-8
_TITLES = {"act": "Intra-option policies", "terminate": "Terminations", "option": "Policy over options"}


def closed_forms(env: gym.Env, tables: Mapping[str, np.ndarray], gamma: float) -> dict[str, np.ndarray]:
    """Returns the gradients of Bacon et al. (2017) by each table's logits, from the env's `P` and nothing of ours.

        act:        Σ μ(s, ω) Σ_a ∇π_ω(a | s) Q_U(s, ω, a)       μ(s, ω) = Σ_t γ^t Pr(s_t = s, ω_t = ω)
        terminate: −Σ η(s, ω) ∇β_ω(s) (Q_Ω(s, ω) − V_Ω(s))       η(s, ω) = Σ_{t ≥ 1} γ^t Pr(s_t = s, ω_{t−1} = ω)

    They give none for the policy over options. Here it is the policy gradient of the semi-MDP.
    """
    act, option = softmax(tables["act"], axis=-1), softmax(tables["option"], axis=-1)
    beta = softmax(tables["terminate"], axis=-1)[..., 1]
    states, options, actions = act.shape
    onward = np.zeros((states, actions, states))
    reward = np.zeros((states, actions))
    table, start = env.get_wrapper_attr("P"), env.get_wrapper_attr("initial_state_distrib")
    for state, action in np.ndindex(states, actions):
        for probability, after, gain, ends in table[state][action]:
            onward[state, action, after] += gamma * probability * (not ends)
            reward[state, action] += probability * gain

    # Indices: s and t are states, o and p options, a an action.
    arrive = np.einsum("soa,sat->sot", act, onward)
    switch = (1 - beta)[..., None] * np.eye(options) + beta[..., None] * option[:, None]
    system = np.eye(states * options) - np.einsum("sot,top->sotp", arrive, switch).reshape(states * options, -1)
    q_option = np.linalg.solve(system, np.einsum("soa,sa->so", act, reward).ravel()).reshape(states, options)
    v_option = (option * q_option).sum(axis=1, keepdims=True)
    q_action = reward[:, None] + np.einsum("sat,to->soa", onward, (1 - beta) * q_option + beta * v_option)
    mu = np.linalg.solve(system.T, (start[:, None] * option).ravel()).reshape(states, options)
    eta = np.einsum("so,sot->to", mu, arrive)

    advantage = q_option - v_option
    return {
        "act": mu[..., None] * act * (q_action - q_option[..., None]),
        "terminate": (-eta * beta * (1 - beta) * advantage)[..., None] * [-1, 1],
        "option": (start + (eta * beta).sum(axis=1))[:, None] * option * advantage,
    }


def figure(quick: bool, seed: int) -> Result:
    """Draws the figure. Nothing is sampled, so `quick` has nothing to shorten."""
    env = grid()
    solver = ExactSolver(env, architectures.option_critic(OPTIONS, model="tabular"), GAMMA)
    tables = random_tables(solver.shapes, seed)
    theirs = closed_forms(env, tables, GAMMA)
    ours = solver.solve(tables).gradient
    gaps = {name: float(np.abs(theirs[name] - ours[name]).max()) for name in theirs}

    picture, row = panels(3, width=12)
    for axes, name in zip(row, theirs, strict=True):
        axes.plot(theirs[name].ravel(), "o", fillstyle="none", markersize=7, label="closed form")
        axes.plot(ours[name].ravel(), "k.", markersize=4, label="coagent network")
        axes.set(xlabel=f"entry of the table of '{name}'", title=f"{_TITLES[name]}\nlargest gap {gaps[name]:.0e}")
    row[0].set_ylabel("dJ / d logit")
    picture.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)

    headline = {
        "intra_option_error": gaps["act"],
        "termination_error": gaps["terminate"],
        "policy_over_options_error": gaps["option"],
        "passed": max(gaps.values()) <= _BAR,
    }
    columns = {
        "coagent": [name for name in theirs for _ in range(theirs[name].size)],
        "entry": np.concatenate([np.arange(table.size) for table in theirs.values()]),
        "closed_form": np.concatenate([table.ravel() for table in theirs.values()]),
        "coagent_network": np.concatenate([ours[name].ravel() for name in theirs]),
    }
    return Result(headline, columns, picture)
