"""The Ray that we start stays on this machine. This looks at settings and sockets, and sends nothing."""

import os
import socket
from pathlib import Path

import pytest
import ray
from ray._common.usage import usage_lib

from coagent_rllib.rllib import local
from tests.sockets import assert_only_loopback, own_processes

pytestmark = pytest.mark.contract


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


def test_ray_skips_the_metadata_services_only_when_it_finds_that_file(monkeypatch, tmp_path):
    asked, file = [], tmp_path / "ray_bootstrap_config.yaml"
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("a socket was opened"))
    monkeypatch.setattr(usage_lib, "get_cloud_from_metadata_requests", lambda: asked.append(file.exists()) or "none")
    usage_lib.get_cluster_config_to_report(str(file))
    file.write_text("{}")
    usage_lib.get_cluster_config_to_report(str(file))
    assert asked == [False]


@pytest.mark.usefixtures("local_ray")
def test_a_running_ray_is_left_as_it_is(monkeypatch):
    monkeypatch.setattr(ray, "init", lambda **_: pytest.fail("Ray was started again"))
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "as the user set it")
    local.start_local_ray()
    assert os.environ["RAY_USAGE_STATS_ENABLED"] == "as the user set it"
