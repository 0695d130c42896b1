"""The Ray that we start stays on this machine. This looks at settings and sockets, and sends nothing."""

import inspect
import os
from pathlib import Path

import pytest
import ray
from ray._common.usage import usage_lib

from coagent_rllib.rllib import local
from tests.sockets import assert_only_loopback, own_processes


@pytest.mark.usefixtures("local_ray")
def test_every_socket_is_on_loopback():
    assert ray.get(ray.remote(lambda: os.environ["HOME"]).remote()) == os.environ["HOME"]
    assert_only_loopback()


@pytest.mark.usefixtures("local_ray")
def test_the_process_that_reports_usage_has_the_settings():
    (head,) = (
        process for process in own_processes() if any(part.endswith("dashboard.py") for part in process.cmdline())
    )
    variables = head.environ()
    assert variables.items() >= local.SETTINGS.items()
    assert (Path(variables["HOME"]) / "ray_bootstrap_config.yaml").is_file()
    assert variables["HOME"] != os.environ["HOME"]


def test_ray_still_skips_the_metadata_services_when_it_finds_that_file():
    source = inspect.getsource(usage_lib.get_cluster_config_to_report)
    with_the_file, without_it = source.split("except FileNotFoundError")
    assert "open(cluster_config_file_path)" in with_the_file
    assert "get_cloud_from_metadata_requests" not in with_the_file
    assert "get_cloud_from_metadata_requests" in without_it


@pytest.mark.usefixtures("local_ray")
def test_a_running_ray_is_left_as_it_is(monkeypatch):
    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray was started again"))
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "as the user set it")
    local.start_local_ray()
    assert os.environ["RAY_USAGE_STATS_ENABLED"] == "as the user set it"
