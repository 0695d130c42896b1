"""Functions for workers to run. This module imports little, so that a worker starts quickly."""

import os
import time

SLOW, RAISE, HANG, EXIT, SPIN, OUTSIDE = range(100, 106)


def rest(inputs):
    return [[0.0]] * 4


def overwrites(inputs):
    """Writes into all that it gets, and returns 1 if that was as the env gave it."""
    seen = inputs["obs"]
    right = (seen["tilt"].dtype.name, type(seen["name"]), seen["points"].max()) == ("float32", str, 0)
    seen["tilt"] += 1
    seen["points"] += 1
    return int(right)


class Solver:
    """Takes long to make and to warm up, and answers with how often it has been called."""

    def __init__(self):
        time.sleep(0.1)
        self.calls = None

    def warm_up(self):
        time.sleep(0.1)
        self.calls = 0

    def __call__(self, inputs):
        self.calls += 1
        return self.calls


class Stuck:
    """Hangs while it starts for as long as the file that the environment names is there, and removes it."""

    def __init__(self):
        if os.path.exists(os.environ["BUSY_FILE"]):
            os.remove(os.environ["BUSY_FILE"])
            time.sleep(600)

    def __call__(self, inputs):
        return obey(inputs)


def obey(inputs):
    """Returns the observation, unless that is an order to misbehave."""
    order = inputs["obs"]
    if order == SLOW:
        time.sleep(0.15)
    if order == RAISE:
        raise RuntimeError("no route")
    if order == HANG:
        time.sleep(600)
    if order == EXIT:
        os._exit(3)
    while order == SPIN:
        pass
    return 999 if order == OUTSIDE else order
