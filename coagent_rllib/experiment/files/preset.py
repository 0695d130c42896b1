"""Says which preset an experiment has when it names none."""

from collections.abc import Mapping
from typing import Any

from coagent_rllib.experiment.files.search import Search
from coagent_rllib.learning.preset.keys import AUTO, KEYS


def with_preset(config: Mapping[str, Any], data: Mapping[str, Any], search: Search | None) -> dict[str, Any]:
    """Adds `preset: auto` to the config of a file that leaves its learning to us.

    A file with a format version was written by a release, and one that sets or searches a learning setting was tuned
    against the classic defaults. Both keep those.
    """
    searched = [key.split(".")[1:2] for key in (search.space if search else ()) if key.split(".")[0] == "config"]
    own = any(key in KEYS for key in config) or any(not key or key[0] in KEYS for key in searched)
    if "preset" in config or "format_version" in data or own:
        return dict(config)
    return {"preset": AUTO, **config}
