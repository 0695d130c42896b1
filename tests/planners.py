"""Functions for workers to run. This module imports little, so that a worker starts quickly."""

import os
import time

SLOW, RAISE, HANG, EXIT, SPIN, OUTSIDE = range(100, 106)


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
