"""Env steps a second on CartPole, training included."""

from benchmarks import arms
from benchmarks.arms import ONE_COAGENT, OPTION_CRITIC, iterations, ours
from benchmarks.measure import held, seconds_per_step
from benchmarks.speed.hand_written import hand_written


def main() -> int:
    timed = {
        "Stable-Baselines3, flat": arms.stable_baselines(4),
        "option-critic, 64 Python envs": iterations(ours(OPTION_CRITIC, gym_env_vectorize_mode="sync"), 4),
        "one coagent, 64 Python envs": iterations(ours(ONE_COAGENT, gym_env_vectorize_mode="sync"), 4),
        # All others step 64 Python envs. These take Gymnasium's native vector form, as we do by default.
        "option-critic": iterations(ours(OPTION_CRITIC), 8),
        "option-critic, two cores": iterations(ours(OPTION_CRITIC, num_cpus_for_main_process=2), 8),
        "one coagent": iterations(ours(ONE_COAGENT), 8),
        "stock RLlib, flat": iterations(arms.stock_config().build_algo()),
        "option-critic, turns sampler": iterations(ours(OPTION_CRITIC, sampler="turns")),
        "option-critic, stock PPO and mask": arms.stock_route(OPTION_CRITIC),
        "option-critic, hand-written env": hand_written(),
    }
    speed = {name: 1 / cost for name, cost in seconds_per_step(timed, rounds=7).items()}
    peer, hand = speed["Stable-Baselines3, flat"], speed["option-critic, hand-written env"]
    for name, rate in speed.items():
        print(f"{name:34}{rate:9,.0f} steps/s {rate / peer:6.2f}× Stable-Baselines3")
    lead = speed["option-critic, 64 Python envs"] / speed["option-critic, stock PPO and mask"]
    print(f"CoagentPPOConfig is {lead:.1f} times as fast as stock PPO with the mask, on equal envs")
    bars = [
        held(
            "option-critic / Stable-Baselines3, on equal envs",
            speed["option-critic, 64 Python envs"] / peer,
            at_least=1,
        ),
        held("option-critic, native / Stable-Baselines3", speed["option-critic"] / peer, at_least=2.3),
        held("one coagent, native / Stable-Baselines3", speed["one coagent"] / peer, at_least=2),
        held("option-critic, native / hand-written env", speed["option-critic"] / hand, at_least=20),
        held("turns sampler / hand-written env", speed["option-critic, turns sampler"] / hand, at_least=0.7),
    ]
    return int(not all(bars))
