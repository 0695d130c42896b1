"""Sizes past which a network is refused before anything is allocated."""

from coagent_rllib.errors import CoagentError

COAGENTS = 10_000
VIEWS = 10_000
UNITS = 1_000_000  # in the whole network
ENTRIES = 1_000_000  # of one list
FEATURES = 1_000_000  # in one observation or output, after one-hot encoding
ALL_FEATURES = 10_000_000  # of the observation, the views and all outputs together
READS = 50_000_000  # features that the coagents read, summed over them
SUBSTEPS = 10_000
PERIOD = 1_000_000_000
LATENCY = 100_000  # atomic steps
CONCURRENCY = 1_000
CHUNK = 10_000
START = 10**15  # of a discrete space, either side of 0; float64 still counts exactly there
TABLE = 2**24  # entries; float32 counts exactly up to here, which the row lookup relies on
PARAMETERS = 500_000_000  # in the whole network
HEADS = 10_000  # of one model
CELL = 16_384  # of a recurrent model
LAYERS = 100
NESTING = 16
DIMENSIONS = 32  # of one array


def require_within(count: int, limit: int, what: str, fix: str) -> None:
    if count > limit:
        shown = f"{count:,}" if count < 10**18 else "over 10^18"
        raise CoagentError(f"{shown} {what} are more than the limit of {limit:,}. {fix}")
