"""The one kind of child process, as a new interpreter and under each of multiprocessing's start methods."""

import os
import signal
import subprocess
import sys

import psutil
import pytest

from coagent_rllib.processes.child import ChildDiedError, ChildProcess, Program
from tests.processes import programs

each_start = pytest.mark.parametrize("start", ["fresh", "fork", "spawn", "forkserver"])
PARENT = """
import multiprocessing, os, sys, time
from coagent_rllib.processes.child import ChildProcess, Program
from tests.processes import programs

if __name__ == "__main__":
    if sys.argv[1] != "fresh":
        multiprocessing.set_start_method(sys.argv[1])
    child = ChildProcess(Program(programs.obey, 1), fresh=sys.argv[1] == "fresh")
    assert child.receive() == 1
"""


def parent(tmp_path, start, rest):
    (script := tmp_path / "parent.py").write_text(PARENT + "".join(f"    {line}\n" for line in rest))
    variables = {key: value for key, value in os.environ.items() if key != "PYTHONUNBUFFERED"}
    return subprocess.Popen([sys.executable, script, start], stdout=subprocess.PIPE, text=True, env=variables)


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
@each_start
def test_it_ends_with_a_killed_parent_though_it_holds_the_lock_and_so_do_its_own_children(tmp_path, start):
    fork = "os.fork() or (os.close(1), time.sleep(20), os._exit(0))"  # which must not keep the child alive
    lines = ['child.send("hold the lock")', "helper = child.receive()", fork, "print(child.pid, helper, flush=True)"]
    with parent(tmp_path, start, [*lines, "time.sleep(600)"]) as process:
        family = [psutil.Process(int(pid)) for pid in process.stdout.readline().split()]
        everyone = psutil.Process(process.pid).children(recursive=True)
        assert len(family) == 2
        process.kill()
    psutil.wait_procs(family, timeout=10)
    left = list(filter(running, family))
    for one in filter(running, everyone):
        one.kill()
    assert not left


@each_start
def test_it_has_its_parents_arguments_imports_little_and_loses_no_print_when_killed(tmp_path, start):
    lines = ['child.send("print")', "assert child.receive() == (sys.argv, [])", "child.kill()", "assert child.join(5)"]
    with parent(tmp_path, start, lines) as process:
        assert process.stdout.read() == "from Python\nfrom C\n"
    assert process.returncode == 0


@pytest.fixture
def start():
    before, started = set(psutil.Process().children()), []

    def start(argument=None, fresh=True, **options):
        started.append(ChildProcess(Program(programs.obey, argument), fresh=fresh, **options))
        return started[-1]

    yield start
    for child in started:
        child.kill()
        assert child.join(5)
    # Under forkserver and spawn, multiprocessing keeps helpers of its own.
    left = [
        one for one in set(psutil.Process().children()) - before if "from multiprocessing." not in str(one.cmdline())
    ]
    assert not left


@pytest.mark.parametrize("fresh", [True, False])
@pytest.mark.parametrize(
    ("order", "fate"),
    [
        ("die behind a child", "exited with code 3"),
        ("die in a message", "exited with code 4"),
        ("stall in a message", "stopped answering"),
        (None, "was killed by signal 9"),
    ],
)
def test_its_death_is_named(start, fresh, order, fate):
    child = start(fresh=fresh, stall=0.5)
    child.receive()
    if order is None:
        os.kill(child.pid, signal.SIGKILL)
        child.fate(5)
    child.send(order)
    with pytest.raises(ChildDiedError):
        child.receive()
    assert child.fate(0.1 if "stall" in str(order) else 5).startswith(fate)


def test_a_death_before_its_program_runs_is_named_too(start, monkeypatch):
    monkeypatch.setattr("coagent_rllib.processes.child._BOOT", "raise SystemExit(5)")
    with pytest.raises(ChildDiedError):
        (child := start()).receive()
    assert child.fate(5) == "exited with code 5"


def test_an_argument_that_cannot_be_loaded_is_the_programs_to_report(start):
    assert "no number" in start(programs.Unloadable()).receive()


def test_a_message_that_cannot_be_pickled_changes_nothing(start):
    child = start(7)
    with pytest.raises(TypeError, match="pickle"):
        child.send(sys.stdout)
    assert child.receive() == 7
    assert not child.wait(0.05)


def test_a_fork_does_not_finalise_its_parents_garbage(tmp_path):
    lines = [
        "import gc",
        "gc.set_threshold(10**6)",
        "cycle = type('Client', (), {'__del__': lambda self: print(os.getpid(), flush=True)})()",
        "cycle.itself = cycle",
        "del cycle",
        "fork = ChildProcess(Program(lambda pipe, load: (gc.collect(), print(gc.isenabled())), 1), fresh=False)",
        "assert fork.join(20) and gc.isenabled()",
        "gc.collect()",
    ]
    with parent(tmp_path, "fork", lines) as process:
        assert process.stdout.read().split() == ["True", str(process.pid)]
