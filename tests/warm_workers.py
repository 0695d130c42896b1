"""Forks Ray's workers from a process that has imported torch and RLlib, which saves each of them about 5 seconds.

A worker still imports this project and the user's code by itself. Tests that start a Ray of their own get ordinary
workers. Ray starts `stand_in` in place of Python, and that hands its arguments, variables and streams to `serve`.
"""

import gc
import importlib
import json
import os
import runpy
import select
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager

PRELOADED = ("ray.rllib.algorithms.ppo", "ray.tune", "torch", "torch._dynamo", "scipy.stats", "tensorboardX")


@contextmanager
def warm_workers():
    """Yields the `runtime_env` of a Ray whose workers are forked."""
    if sys.platform != "linux":  # elsewhere a fork after these imports is not safe
        yield {}
        return
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address := os.path.join(folder, "socket"))
        listener.listen()
        command = [sys.executable, "-P", __file__, "serve", str(listener.fileno())]
        with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[listener.fileno()]) as server:
            try:
                yield {"py_executable": shlex.join([sys.executable, "-IS", __file__, "stand_in", address])}
            finally:
                server.kill()


def stand_in(address, *arguments):
    """Asks for a worker, and lives as long as it does."""
    with socket.socket(socket.AF_UNIX) as line:
        line.connect(address)
        socket.send_fds(line, [b"."], [1, 2])
        line.sendall(json.dumps([arguments, dict(os.environ), os.getcwd()]).encode() + b"\n")
        line.recv(1)


def serve(descriptor):
    listener = socket.socket(fileno=int(descriptor))
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:  # stdin closes when pytest dies
        line, _ = listener.accept()
        streams = socket.recv_fds(line, 1, 2)[1]
        with line.makefile() as request:
            arguments, variables, folder = json.loads(request.readline())
        # Ray reads its settings as it loads, so the imports wait for the first worker's variables.
        os.environ.clear()
        os.environ.update(variables)
        gc.disable()
        for name in PRELOADED:
            importlib.import_module(name)
        gc.freeze()
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # which leaves no zombies
        if os.fork() == 0:
            listener.close()
            return work(line, streams, arguments, folder)
        line.close()
        for stream in streams:
            os.close(stream)


def work(line, streams, arguments, folder):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for number, stream in enumerate(streams, 1):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(folder)
    sys.modules["numpy"].random.seed()  # else all workers would draw alike
    sys.modules["torch"].seed()
    gc.enable()
    threading.Thread(target=lambda: (line.recv(1), os._exit(1)), daemon=True).start()  # ends with its stand-in
    sys.argv = list(arguments)
    runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    {"serve": serve, "stand_in": stand_in}[sys.argv[1]](*sys.argv[2:])
