"""A clock that a test controls."""


class Clock:
    """Time passes only in `sleep`, where every execution ends that was handed over `takes` seconds ago."""

    def __init__(self, takes=0.0):
        self.now, self.takes, self.pools = 0.0, takes, ()

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        for execution in (execution for pool in self.pools for execution in pool.open):
            if self.now >= execution.submitted + self.takes - 1e-9:
                assert execution.ended.wait(30)


def clocked(policy, kind="thread", clock=None, hz=50, **options):
    clock = clock or Clock()
    slow = [name for name, node in policy.wiring.delayed.items() if not node.coagent.simulated]
    running = policy.realtime(hz, dict.fromkeys(slow, kind), clock=clock, **options)
    clock.pools = running.stepper.pools.values()
    return running
