"""Trains on two remote runners while they are killed, stalled and restarted, and the whole run is killed too.

Whether a stale batch is learned from is judged apart from the library's own hash: each runner notes the sum of its
weights in its episodes, and a learner connector holds that against the learner's.
"""

import contextlib
import json
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.measure import held

# Not CartPole: there PPO itself now and then falls back from 500, and all else ties.
EXPERIMENT, ENV_STEPS, PATIENCE = "acrobot-option-critic", 300_000, 240
HARMED, UNHARMED = range(700, 704), range(700, 706)
FAULTS = {
    "kill a runner": 5,
    "stall a runner": 15,
    "restart a runner unnoticed": 3,
    "kill -9 the run": 2,
}  # in each run
SETTINGS = ["config.num_env_runners=2", "config.sample_timeout_s=0.5"]
SETTINGS += [f"config.lr=[[0, 2e-3], [{ENV_STEPS}, 0]]", f"stop={{env_steps: {ENV_STEPS}}}"]


def _sum_of_weights(module: Any) -> float:
    return sum(
        float(p.detach().double().sum()) for name in ("terminate", "option", "act") for p in module[name].parameters()
    )


def watched_train(out: str, seed: str) -> int:
    """`coagent train`, with the judge added to its config."""
    from ray.rllib.connectors.connector_v2 import ConnectorV2

    from coagent_rllib.cli.main import run
    from coagent_rllib.rllib.drivers import trainer

    def note(*, samples: list[Any], env_runner: Any, **kwargs: Any) -> None:
        total = _sum_of_weights(env_runner.module)
        for episode in samples:
            episode.custom_data["weights"] = total

    class Judge(ConnectorV2):
        def __call__(self, *, batch: Any, episodes: list[Any], rl_module: Any, metrics: Any, **kwargs: Any) -> Any:
            own = _sum_of_weights(rl_module)
            stale = sum(len(episode) for episode in episodes if episode.custom_data["weights"] != own)
            dropped = metrics.peek(("__all_modules__", "num_env_steps_dropped"))
            with open(f"{out}.log", "a") as log:
                print(stale, int(dropped), file=log)
            return batch

    def config_of(*arguments: Any, **fixed: Any) -> Any:
        config, stored = stock(*arguments, **fixed)
        return config.callbacks(on_sample_end=note).training(learner_connector=lambda *_: Judge()), stored

    stock, trainer.config_of = trainer.config_of, config_of
    sys.argv[1:] = ["train", EXPERIMENT, "--seed", seed, "--out", out, "--resume", "--checkpoint-every=1"]
    sys.argv += [f"--set={setting}" for setting in SETTINGS]
    return run()


class Run:
    def __init__(self, out: Path, seed: int) -> None:
        self.out, self._seed = out, seed
        self.start()

    def start(self) -> None:
        command = [sys.executable, "-m", "benchmarks.faults", str(self.out), str(self._seed)]
        with open(f"{self.out}.err", "a") as errors:
            self.process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=errors)

    def updates(self) -> list[list[int]]:
        log = Path(f"{self.out}.log")
        return [list(map(int, line.split())) for line in log.read_text().splitlines()] if log.exists() else []

    def runners(self) -> list[psutil.Process]:
        found = []
        for child in self.process.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                found += [child] * "".join(child.cmdline()).startswith("ray::VectorRunner")
        return sorted(found, key=lambda child: child.pid)

    def until(self, ready: Any) -> None:
        deadline = time.monotonic() + PATIENCE
        while not ready():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"the run has ended or hangs: {Path(f'{self.out}.err').read_text()[-2000:]}")
            time.sleep(0.02)

    def harm(self, fault: str, rng: np.random.Generator) -> None:
        if fault == "kill -9 the run":
            self.kill()
            self.start()
            return
        runner = self.runners()[rng.integers(2)]
        if fault == "stall a runner":
            runner.suspend()
            time.sleep(rng.uniform(0.6, 0.9))
            runner.resume()
            return
        # The driver stands still while Ray starts the new process, or the run would end before all faults had struck.
        runner.kill()
        if fault == "kill a runner":
            count = len(self.updates())
            self.until(lambda: len(self.updates()) > count)
        self.process.suspend()
        self.until(lambda: len(set(self.runners()) - {runner}) == 2)
        self.process.resume()

    def kill(self) -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in [self.process, *self.process.children(recursive=True)]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGKILL)
        self.process.wait()


def trial(out: Path, seed: int, faults: list[str], struck: Counter[str]) -> tuple[float, int, int]:
    """The final return, and the stale env steps that were learned from and that were dropped."""
    rng, run = np.random.default_rng(seed), Run(out, seed)
    try:
        for fault in rng.permutation(faults).tolist():
            count = len(run.updates()) + rng.integers(1, 3)
            run.until(lambda count=count: len(run.updates()) >= count and len(run.runners()) == 2)
            time.sleep(rng.uniform(0, 0.1))  # about one iteration
            run.harm(fault, rng)
            struck[fault] += 1
        run.process.wait(PATIENCE)
    finally:
        run.kill()
    stale, dropped = np.sum(run.updates(), axis=0)
    return json.loads((out / "result.json").read_text())["return"], stale, dropped


def main() -> int:
    struck: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        faults = list(Counter(FAULTS).elements())
        harmed = [trial(Path(folder, f"harmed-{seed}"), seed, faults, struck) for seed in HARMED]
        calm = [trial(Path(folder, f"calm-{seed}"), seed, [], struck)[0] for seed in UNHARMED]
    returns, stale, dropped = zip(*harmed, strict=True)
    print(f"{dict(struck)}; {sum(dropped):,} env steps dropped")
    for name, own in (("harmed", returns), ("unharmed", calm)):
        print(f"final returns, {name}: {', '.join(f'{value:.1f}' for value in own)}")
    below = (statistics.mean(calm) - min(returns)) / statistics.stdev(calm)
    bars = [
        held("faults that the runs outlived", struck.total(), at_least=100),
        held("stale env steps learned from", sum(stale), at_most=0),
        held("standard deviations of the unharmed by which the worst harmed run trails them", below, at_most=3),
    ]
    return int(not all(bars))


if __name__ == "__main__":
    sys.exit(watched_train(*sys.argv[1:]))
