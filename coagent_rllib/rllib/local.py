"""Starts a Ray that talks to nothing but this machine.

Left alone, Ray listens on the machine's own address, asks three cloud metadata services where it
runs, and posts a report even with usage statistics off.
"""

import atexit
import logging
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import ray
from ray._private import ray_constants, services

SETTINGS = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, this binds to loopback on Linux too
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
}


@contextmanager
def local_settings() -> Iterator[dict[str, str]]:
    """Sets the environment for the start of a Ray node. Yields the variables that its workers need back."""
    home = Path(tempfile.mkdtemp(prefix="coagent-ray-"))
    atexit.register(shutil.rmtree, home, ignore_errors=True)
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # with this file, Ray asks no metadata service
    if "RAY_AUTH_TOKEN_PATH" not in os.environ:  # else Ray would look for it under a HOME that changes
        (home / "token").write_text(secrets.token_hex(32))
        os.environ["RAY_AUTH_TOKEN_PATH"] = str(home / "token")
    os.environ.update(SETTINGS)
    ray_constants.ENABLE_RAY_CLUSTER = False  # read from the environment when Ray was imported
    real_home = os.path.expanduser("~")
    os.environ["HOME"] = str(home)
    try:
        yield {"HOME": real_home}
    finally:
        os.environ["HOME"] = real_home


@contextmanager
def apart_from_signals() -> Iterator[None]:
    """Starts Ray's processes in sessions of their own, so that a signal to our group leaves them up while we save.

    Ray has no option for it. Only on Linux do they still end with this process, whatever ends it.
    """
    popen = partial(subprocess.Popen, start_new_session=True) if sys.platform == "linux" else services.ConsolePopen
    with mock.patch.object(services, "ConsolePopen", popen):
        yield


def exit_if_ray_died(code: int) -> None:
    """Exits at once if our own Ray has lost a process, as when a scheduler signals all those of a job.

    Ray's own shutdown would wait a minute for it, and then exit with 1.
    """
    node = ray._private.worker._global_node
    if node is not None and node.is_head() and node.dead_processes():
        sys.stdout.flush()
        sys.stderr.flush()
        node.kill_all_processes(check_alive=False)
        os._exit(code)


def start_local_ray(**options: Any) -> None:
    """Starts Ray on loopback, unless one is running already. `options` go to `ray.init`."""
    if ray.is_initialized():
        return
    with local_settings() as variables:
        runtime_env = dict(options.pop("runtime_env", None) or {})
        runtime_env["env_vars"] = {**variables, **runtime_env.get("env_vars", {})}
        defaults = {"address": "local", "include_dashboard": False, "logging_level": logging.ERROR}
        ray.init(**{**defaults, **options}, runtime_env=runtime_env)
