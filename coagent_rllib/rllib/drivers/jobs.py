"""Runs functions side by side on Ray, on this machine, since they write to its disk."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from coagent_rllib.errors import CoagentWarning, warn
from coagent_rllib.rllib.drivers.trainer import connect, own_gpus, quieten, require_ray_gpus, resources_of

_POLL_SECONDS = 0.2


def reserve_jobs(jobs: int, configs: Sequence[Any], address: str | None) -> int:
    """Starts or joins a Ray. Returns how many jobs it has room for, with the runners and learners of each."""
    needs = [resources_of(config).required_resources for config in configs if config is not None]
    need = {kind: max((one.get(kind, 0) for one in needs), default=0) for kind in ("CPU", "GPU")}
    connect(address, jobs * max(1, need["CPU"]))
    # With more, each job could hold some of its runners and wait for the rest.
    found = ray.cluster_resources()
    require_ray_gpus(max(map(own_gpus, configs), default=0))
    room = max(1, min([jobs, *(int(found.get(kind, 0) // amount) for kind, amount in need.items() if amount)]))
    if room < jobs:
        warn(f"--jobs {jobs}: Ray has the CPUs and GPUs for {room} run(s) at a time.")
    return room


def side_by_side(
    works: Sequence[Callable[[], Any]],
    configs: Sequence[Any],
    jobs: int,
    go_on: Callable[[], bool],
    ended: Callable[[int, Any], None],
) -> None:
    """Calls each of `works`, and `ended` with its place and its result or error. Begins none once `go_on` fails.

    `configs` has the AlgorithmConfig that each trains, or None.
    """
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    task = ray.remote(num_cpus=0, max_retries=0, scheduling_strategy=here)(_call)
    waiting = list(enumerate(works))
    running = dict[Any, int]()
    try:
        while (wanted := go_on() and waiting) or running:
            if wanted and len(running) < jobs:
                index, work = waiting.pop(0)
                running[task.options(num_gpus=own_gpus(configs[index])).remote(work, os.getcwd())] = index
                continue
            for reply in ray.wait(list(running), timeout=_POLL_SECONDS)[0]:
                try:
                    result, said = ray.get(reply)
                except RayError as error:
                    result = getattr(error, "cause", None) or error
                    said = []
                for message in said:
                    warn(message)
                ended(running.pop(reply), result)
    finally:
        for reply in running:
            ray.cancel(reply, force=True)


def _call(work: Callable[[], Any], folder: str) -> tuple[Any, list[str]]:
    """Returns the result, and our warnings, which nobody would see here."""
    os.chdir(folder)
    quieten()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", CoagentWarning)
        result = work()
    return result, [str(one.message) for one in caught if issubclass(one.category, CoagentWarning)]
