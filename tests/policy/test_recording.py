"""A run on the clock as an MCAP file, read with the `mcap` package's own reader."""

import base64
import json
import os
import resource
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from mcap.reader import make_reader

from coagent_rllib import Coagent, CoagentError, CoagentPolicy, Network
from coagent_rllib.errors import CoagentWarning
from tests import planners
from tests.policy.clocks import clocked
from tests.policy.test_realtime import NONE, no_worker_is_left, play, relay, until  # noqa: F401


def messages(path, topic="/ticks"):
    with open(path, "rb") as file:
        found = make_reader(file, validate_crcs=True).iter_messages(topic)
        return [json.loads(message.data) | {"time": message.log_time} for _, _, message in found]


@pytest.mark.filterwarnings("ignore:the worker of coagent")
def test_each_tick_has_its_times_observation_outputs_starts_deliveries_and_failures(tmp_path, coagent):
    with clocked(relay(latency=2, max_age=3), record=tmp_path / "new" / "run.mcap") as running:
        play(running, [7, 0, planners.RAISE, 0, 0], greedy=True)
        play(running, [3], greedy=True)
    ticks = messages(running.recording)
    column = lambda key: [tick[key] for tick in ticks]
    assert column("observation") == [7, 0, planners.RAISE, 0, 0, 3]
    assert column("action") == [own["plan"] for own in column("outputs")] == [NONE, NONE, 7, 7, NONE, NONE]
    assert (column("episode"), column("step")) == ([0] * 5 + [1], [0, 1, 2, 3, 4, 0])
    assert ["plan" in starts for starts in column("starts")] == [True, False, True, True, False, True]
    assert column("deliveries") == [[], [], [{"coagent": "plan", "age": 2}], [], [], []]
    assert column("due")[:3] == column("began")[:3] == pytest.approx([0, 0.02, 0.04])
    assert np.diff(column("time")[:3]) == pytest.approx(2e7, abs=1e3)
    (failure,) = messages(running.recording, "/failures")
    assert (failure["coagent"], failure["time"]) == ("plan", ticks[3]["time"])

    drawn = coagent("inspect", running.recording, "--json").json
    assert drawn["coagents"]["plan"] == {"starts": 4, "deliveries": 1, "age": 2, "failures": 1}
    assert (tmp_path / "new" / "run.png").stat().st_size > 5000
    (tmp_path / "cut.mcap").write_bytes(running.recording.read_bytes()[:-40])
    assert coagent("inspect", "cut.mcap", "--json").json["ticks"] == 6
    (tmp_path / "cut.mcap").write_bytes(b"no recording")
    assert "holds no ticks" in coagent("inspect", "cut.mcap", code=2).err


def test_a_frame_is_kept_when_the_planner_starts_with_it(tmp_path):
    space = Dict(tilt=Box(-1, 1, (1,)), frame=Box(0, 255, (30, 40, 3), np.uint8), depth=Box(0, 9, (40, 40)))
    act = Coagent(["obs"], function=lambda inputs: 0, latency=3)
    seen = {"tilt": np.float32([0.5]), "frame": np.zeros((30, 40, 3), np.uint8), "depth": np.ones((40, 40), np.float32)}
    with clocked(
        CoagentPolicy.untrained(Network({"act": act}, "act"), space, Discrete(2)), record=tmp_path / "a"
    ) as running:
        for tick in range(7):
            seen["frame"][:] = tick
            running.act(seen)
    assert messages(tmp_path / "a")[0]["observation"] == {"tilt": [0.5]}
    frames = messages(tmp_path / "a", "/observation/frame")
    assert [set(base64.b64decode(frame["data"])) for frame in frames] == [{0}, {3}, {6}]
    assert [frames[0][key] for key in ("width", "height", "encoding")] == [40, 30, "rgb8"]
    assert messages(tmp_path / "a", "/observation/depth")[0]["shape"] == [40, 40]


def test_an_earlier_recording_is_never_replaced_and_a_bad_place_is_refused(tmp_path):
    (tmp_path / "run.mcap").write_text("precious")
    with pytest.warns(CoagentWarning, match="run-2.mcap is written beside it"):
        relay(latency=0).realtime(50, record=tmp_path / "run.mcap").close()
    assert (tmp_path / "run.mcap").read_text() == "precious"
    assert messages(tmp_path / "run-2.mcap") == []
    with pytest.raises(CoagentError, match="cannot be written: Is a directory"):
        relay().realtime(50, record=tmp_path)


def test_a_full_disk_ends_the_recording_whole_and_the_loop_goes_on(tmp_path):
    with relay(latency=0).realtime(2000, record=tmp_path / "run.mcap") as running:
        log = running.stepper._options.log
        resource.prlimit(log._writer.pid, resource.RLIMIT_FSIZE, (40_000, 40_000))
        with pytest.warns(CoagentWarning, match="has stopped: File too large. The policy goes on"):
            until(running, 1, lambda _: not log._thread.is_alive())
        assert running.act(2) == 2
    assert messages(tmp_path / "run.mcap")


def test_a_writer_that_is_stuck_costs_bounded_memory_and_no_tick(tmp_path, monkeypatch):
    monkeypatch.setattr("coagent_rllib.engine.realtime.tick_log._MOST_MESSAGES", 100)
    running = relay(latency=0).realtime(10**6, record=tmp_path / "run.mcap")
    log = running.stepper._options.log
    os.kill(log._writer.pid, signal.SIGSTOP)
    play(running, [1] * 3000)
    assert len(log._messages) <= 100
    os.kill(log._writer.pid, signal.SIGCONT)
    with pytest.warns(CoagentWarning, match="lacks .* messages"):
        running.close()


KILLED = """
import sys
from gymnasium.spaces import Discrete
from coagent_rllib import CoagentPolicy, architectures
running = CoagentPolicy.untrained(architectures.flat(), Discrete(2), Discrete(2)).realtime(100, record=sys.argv[1])
for tick in range(10**6):
    running.act(0)
    if tick == 150:
        print(flush=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize("writer_too", [False, True])
def test_a_recording_that_is_cut_off_by_sigkill_is_readable_up_to_its_last_second(tmp_path, writer_too):
    with subprocess.Popen([sys.executable, "-c", KILLED, tmp_path / "run.mcap"], stdout=subprocess.PIPE) as caller:
        caller.stdout.readline()
        for child in psutil.Process(caller.pid).children() if writer_too else ():
            child.kill()
        caller.kill()
        caller.stdout.read()  # it returns once the writer, which shares it, has ended
    steps = [tick["step"] for tick in messages(tmp_path / "run.mcap")]
    assert steps == list(range(len(steps)))
    assert len(steps) > 50
