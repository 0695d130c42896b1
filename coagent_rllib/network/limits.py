"""Sizes past which a network is refused before anything is allocated."""

from coagent_rllib.errors import CoagentError

COAGENTS = 10_000
UNITS = 1_000_000  # in the whole network
FEATURES = 1_000_000  # in one observation or output, after one-hot encoding
SUBSTEPS = 10_000
PERIOD = 1_000_000_000
TABLE = 2**24  # entries; float32 counts exactly up to here, which the row lookup relies on
PARAMETERS = 500_000_000  # in the whole network
LAYERS = 100
NESTING = 16


def require_within(count: int, limit: int, what: str, fix: str) -> None:
    if count > limit:
        shown = f"{count:,}" if count < 10**18 else "over 10^18"
        raise CoagentError(f"{shown} {what} are more than the limit of {limit:,}. {fix}")
