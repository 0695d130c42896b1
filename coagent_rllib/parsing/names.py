"""The names that users choose. They become agent ids, metric keys, labels and folders in checkpoints."""

import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.parsing import values

LONGEST = 60  # characters, so at most 240 of a file name's 255 bytes
# Ours, RLlib's default module, and a counter that RLlib looks up beside the module ids. Its other
# keys there begin with "_", and the files beside a module's folder have a ".", as no name can.
_RESERVED = ("obs", "default_policy", "num_agent_steps_trained_lifetime")
_DEVICES = ("con", "prn", "aux", "nul", *(f"{port}{number}" for port in ("com", "lpt") for number in range(10)))


def folded(name: str) -> str:
    """Folds a name, so that those which a reader or a file system may take for one are equal."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).upper().casefold())


def read_name(value: object, key: str) -> str:
    word = values.text(value, key)
    plain = f"a{word}".replace("-", "_").replace(" ", "_").isidentifier() and word.isprintable()
    if not (plain and word[:1].isalnum() and word == word.strip() and "--" not in word and len(word) <= LONGEST):
        raise CoagentError(
            f"{brief(word)} cannot be a name. Start with a letter or digit of any script, go on with those, "
            f"spaces, '_' or single '-', and use at most {LONGEST} characters."
        )
    if folded(word) in _RESERVED:
        raise CoagentError(f"the name {word!r} is reserved. Choose another.")
    return word


def names_for(keys: Sequence[str]) -> dict[str, str]:
    """Names an env's agents: by their own ids if all of those will do, and else `agent0`, `agent1` and so on."""
    try:
        for key in keys:
            read_name(key, "agents"), read_name(f"{key} sees", "agents")
        check_names(dict.fromkeys(keys), [f"{key} sees" for key in keys], {key: key for key in keys})
    except CoagentError:
        return {key: f"agent{number}" for number, key in enumerate(keys)}
    return {key: key for key in keys}


def check_names(units: Mapping[str, int | None], views: Collection[str], policies: Mapping[str, str]) -> None:
    """Refuses names that collide. `units` and `policies` hold those of each coagent."""
    if shared := units.keys() & set(views):
        raise CoagentError(f"{min(shared)!r} names both a view and a coagent. Rename one.", ("views", min(shared)))
    sources = [*((name, ("coagents", name)) for name in units), *((name, ("views", name)) for name in views)]
    _require_distinct(sources)
    _require_distinct((policy, ("coagents", name, "policy")) for name, policy in policies.items())
    populations = {folded(name): (name, count) for name, count in units.items() if count}
    for name, path in sources:
        stem, _, index = folded(name).rpartition("_")
        population, count = populations.get(stem, ("", 0))
        if index.isascii() and index.isdigit() and str(int(index)) == index and int(index) < count:
            raise CoagentError(f"{name!r} is also the name of a unit of {population!r}. Rename it.", path)
    for name, policy in policies.items():
        if folded(policy) in _DEVICES:
            raise CoagentError(
                f"{policy!r} would name a folder in checkpoints, which Windows reserves for a device. "
                "Rename it, or give the coagent another 'policy'.",
                ("coagents", name),
            )


def _require_distinct(names: Iterable[tuple[str, tuple[str, ...]]]) -> None:
    first: dict[str, str] = {}
    for name, path in names:
        if (other := first.setdefault(folded(name), name)) != name:
            raise CoagentError(
                f"the names {other!a} and {name!a} differ only in case or in Unicode form, "
                "which some file systems ignore. Rename one.",
                path,
            )
