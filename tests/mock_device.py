"""A device that exists once, and whose physics runs by the wall clock, in a process of its own.

It is a slider that a motor pushes, and that pays for being near 0.5. Its registers lie in a file, for a test to read.
"""

import fcntl
import select
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

REGISTERS = np.dtype(
    [(name, float) for name in ["made", "closed", "steps", "stepped_at", "force", "position", "reward", "hang"]]
)


def registers(path):
    return np.memmap(path, REGISTERS, "r+" if path.exists() else "w+", shape=())


def _physics(path):
    own, last = registers(path), time.monotonic()
    while not select.select([sys.stdin], [], [], 0.002)[0]:  # its input ends with the process that holds the device
        now = time.monotonic()
        own["position"] += (own["force"] - own["position"]) * min(1, 50 * (now - last))
        last = now


if __name__ == "__main__":
    _physics(Path(sys.argv[1]))
    sys.exit()

import gymnasium as gym  # noqa: E402  (the physics starts sooner without it)


class Slider(gym.Env):
    observation_space = action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, path):
        self._own = registers(Path(path))
        self._lock = open(path)  # noqa: SIM115
        fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # a second copy fails here
        self._own["made"] += 1
        self._own["closed"] = 0
        self._physics = subprocess.Popen([sys.executable, __file__, path], stdin=subprocess.PIPE)

    def reset(self, *, seed=None, options=None):
        self._own["force"] = 0
        return np.float32([self._own["position"]]), {}

    def step(self, action):
        own = self._own
        assert np.isfinite(action).all()
        own["force"], own["stepped_at"] = action[0], time.monotonic()
        own["steps"] += 1
        if own["hang"] < 0:
            raise RuntimeError("the cable came loose")
        time.sleep(float(own["hang"]))
        return np.float32([own["position"]]), float(own["reward"] - abs(own["position"] - 0.5)), False, False, {}

    def close(self):
        self._own["force"], self._own["closed"] = 0, time.monotonic()
        self._physics.communicate()
        self._lock.close()


gym.register("Slider-v0", Slider, max_episode_steps=25)
