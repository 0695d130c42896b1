"""What a user's callback and filter cost, on 64 Python CartPoles."""

from typing import Any

from ray.rllib.connectors.env_to_module import MeanStdFilter

from benchmarks.arms import OPTION_CRITIC, iterations, stock_config
from benchmarks.measure import Work, held, seconds_per_step
from coagent_rllib.rllib import with_coagents


def _log(*, episode: Any, metrics_logger: Any, **kwargs: Any) -> None:
    metrics_logger.log_value("last_angle", float(episode.get_observations(-1)[2]), reduce="mean")


def _arm(coagents: bool, callback: bool, filtered: bool) -> Work:
    config = stock_config()
    if callback:
        config.callbacks(on_episode_end=_log)
    if filtered:
        config.env_runners(env_to_module_connector=lambda *_: MeanStdFilter())
    return iterations((with_coagents(config, OPTION_CRITIC) if coagents else config).build_algo(), 2)


def main() -> int:
    timed = {
        "option-critic": _arm(True, False, False),
        "with a callback": _arm(True, True, False),
        "with a callback and a filter": _arm(True, True, True),
        "stock flat PPO with both": _arm(False, True, True),
    }
    speed = {name: 1 / cost for name, cost in seconds_per_step(timed, rounds=9).items()}
    for name, rate in speed.items():
        print(f"{name:30}{rate:9,.0f} steps/s")
    plain, called, filtered, stock = speed.values()
    bars = [
        held("with a callback / without", called / plain, at_least=0.7),
        held("with both / stock flat PPO with both", filtered / stock, at_least=1.2),
    ]
    return int(not all(bars))
