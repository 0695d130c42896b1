"""What the children of these tests run. This module imports little, so that a child starts quickly."""

import ctypes
import os
import subprocess
import sys
import time


def obey(pipe, load):
    """Sends its argument, and then does as each message says."""
    try:
        pipe.send(load())
    except Exception as error:
        pipe.send(repr(error))
    while True:
        order = pipe.recv()
        if order == "hold the lock":
            helper = subprocess.Popen(["sleep", "600"])
            pipe.send(helper.pid)
            ctypes.PyDLL(None).sleep(600)
        if order == "print":
            print("from Python")
            ctypes.CDLL(None).printf(b"from C\n")
        if order == "die behind a child":
            subprocess.Popen(["sleep", "600"], pass_fds=[pipe.fileno()])
            os._exit(3)
        if order in ("die in a message", "stall in a message"):
            os.write(pipe.fileno(), b"\0\0\0\x64half")
            os._exit(4) if order.startswith("die") else time.sleep(600)
        pipe.send((sys.argv, [name for name in ("numpy", "torch", "ray") if name in sys.modules]))


class Unloadable:
    def __reduce__(self):
        return int, ("no number",)
