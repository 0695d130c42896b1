"""What a release promises to keep. Add to these lists, and never take from them."""

import inspect
import subprocess
import sys

import pytest
import typer

import coagent_rllib
from coagent_rllib import CoagentPolicy, architectures, rllib
from coagent_rllib.cli.main import app
from coagent_rllib.policy.realtime import Realtime
from coagent_rllib.rllib import CoagentPPOConfig

SIGNATURES = {
    coagent_rllib: {
        "Coagent": "inputs output execute initial execute_first model policy units execution_cost "
        "mask execution_budget reward idle latency concurrency function batched chunk adds_to scale max_age "
        "simulated",
        "CoagentError": None,
        "CoagentPolicy": None,
        "Every": "every offset",
        "Flag": "flag",
        "Network": "coagents action views substeps action_mask duration team_reward",
        "View": "indices key function space value",
        "When": "when equals",
        "aec_env": "env network",
        "architectures": None,
        "comdp": "env policy coagent gamma",
        "exact_gradient": "env network gamma tables",
        "export_onnx": "policy path",
        "joint_env": "env",
        "parallel_env": "env network",
    },
    architectures: {
        "factored_actions": "dimensions execute model duration team_reward",
        "flat": "model duration team_reward",
        "hierarchical_option_critic": "options execution_cost model heads duration team_reward",
        "learned_hold": "execution_budget execution_cost period model gate_model duration team_reward",
        "multi_rate": "periods goals model duration team_reward",
        "option_critic": "options execution_cost model heads execution_budget duration team_reward",
        "recurrent_memory": "states model duration team_reward",
        "residual": "base chunk latency batched scale inputs base_inputs model max_age initial duration team_reward",
        "stochastic_mlp": "layers execute duration team_reward",
        "team": "agents masks shared model duration reward acts ids team_reward",
    },
    rllib: {
        **dict.fromkeys(["CoagentLearner", "CoagentPG", "CoagentPPO", "ExecutionMaskCallback", "TurnsRunner"]),
        "CoagentEnv": "env network",
        "CoagentPGConfig": "algo_class",
        "CoagentPPOConfig": "algo_class",
        "module_spec": "env critic normalize_observations max_seq_len",
        "policy_mapping": "network",
        "start_local_ray": "options",
        "with_coagents": "config network options",
    },
}
METHODS = {
    CoagentPPOConfig.coagents: (
        "self network sampler critic critic_model discount_weighting normalize_observations optimism credit max_kl "
        "initial_log_std critic_state preset total_env_steps reuse_batches novelty_bonus max_gamma observation_limit "
        "function_workers hz overlap bound_penalty normalize_until"
    ),
    CoagentPolicy.load: "path network config",
    CoagentPolicy.from_algorithm: "algorithm",
    CoagentPolicy.untrained: "network observation_space action_space",
    CoagentPolicy.save: "self path",
    CoagentPolicy.reset: "self seed",
    CoagentPolicy.act: "self observation info greedy reward",
    CoagentPolicy.realtime: "self hz workers timeout clock deliver on_failure record",
    Realtime.wait: "self",
    Realtime.reset: "self seed",
    Realtime.act: "self observation info greedy reward",
    Realtime.report: "self",
    Realtime.close: "self",
}
FLAGS = {
    "list": "--json",
    "train": "--out --seed --set --resume --overwrite --init --checkpoint-every --address --json --env --network --hz",
    "gradcheck": "--episodes --random-logits --seed --set --json",
    "evaluate": "--episodes --seed --greedy --video --max-steps --hz --set --json --deliver --record",
    "inspect": "--out --episodes --seed --set --json",
    "reproduce": "--out --quick --seed --json",
    "tune": "--out --seed --set --resume --address --json",
    "compare": "--baselines --seeds --episodes --jobs --out --seed --set --address --json",
    "export": "--out --json",
}


def parameters(function):
    return " ".join(inspect.signature(function).parameters)


@pytest.mark.parametrize("module", SIGNATURES, ids=lambda module: module.__name__)
def test_names_and_arguments(module):
    pinned = SIGNATURES[module]
    found = {name: getattr(module, name) for name in module.__all__}
    assert {name: None if pinned[name] is None else parameters(value) for name, value in found.items()} == pinned


def test_methods():
    assert {method: parameters(method) for method in METHODS} == METHODS


def test_commands_and_flags():
    commands = typer.main.get_command(app).commands
    flags = {name: [p.opts[0] for p in own.params if p.opts[0].startswith("--")] for name, own in commands.items()}
    assert {name: " ".join(own) for name, own in flags.items()} == FLAGS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "unloaded"),
    [
        ("import coagent_rllib", "ray torch"),
        ("from coagent_rllib.cli.main import main; main(['--help']); main(['list'])", "ray torch numpy"),
        (
            "from coagent_rllib.cli.main import main; assert main(['evaluate', sys.argv[1]]) == 0",
            "ray torch scipy matplotlib",
        ),
    ],
    ids=["import", "help and list", "evaluate"],
)
def test_what_stays_unloaded(code, unloaded, request):
    program = f"import sys; {code}; assert not set({unloaded!r}.split()) & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program, request.path.parent / "formats/v1/run"], check=True)
