"""Reads a network's `coagents` and `views`, and stops as soon as they add up to too much."""

from contextlib import AbstractContextManager
from typing import Any

from coagent_rllib.errors import CoagentError, brief, label_of, located
from coagent_rllib.network.coagent import CheckedCoagent, read_coagent
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.views import View
from coagent_rllib.parsing import limits, values
from coagent_rllib.parsing.names import read_name


def about(name: str) -> AbstractContextManager[None]:
    """Names the coagent in any error raised inside."""
    return located("coagents", name, label=f"coagent {name!r}")


def read_coagents(given: Any) -> dict[str, CheckedCoagent]:
    with located("coagents"):
        given = values.mapping(given, "coagents")
        if not given:
            raise CoagentError("a network needs at least one coagent under 'coagents'.")
        limits.require_within(len(given), limits.COAGENTS, "coagents", "Group like coagents with 'units'.")
    coagents: dict[str, CheckedCoagent] = {}
    units = features = 0
    for key, description in given.items():
        with located("coagents", label_of(key)):
            name = read_name(key, "a coagent's name")
            if name in coagents:
                raise CoagentError(f"two coagents are named {name!r}. Rename one.")
        with about(name):
            coagents[name] = coagent = read_coagent(description)
            units += coagent.units or 1
            features += 0 if coagent.output is None else Output(coagent.output).features * (coagent.units or 1)
            limits.require_within(units, limits.UNITS, "units in all", "Use smaller populations.")
            limits.require_within(features, limits.ALL_FEATURES, "output features in all", "Use smaller outputs.")
    return coagents


def read_views(given: Any) -> dict[str, View]:
    views: dict[str, View] = {}
    with located("views"):
        given = values.mapping(given, "views")
        limits.require_within(len(given), limits.VIEWS, "views", "Use fewer.")
        for key, description in given.items():
            with located(label_of(key), label=f"view {brief(key)}"):
                name = read_name(key, "a view's name")
                if name in views:
                    raise CoagentError(f"two views are named {name!r}. Rename one.")
                views[name] = View.read(description)
    return views
