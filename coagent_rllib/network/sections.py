"""Reads a network's `coagents` and `views`, and stops as soon as they add up to too much."""

from contextlib import AbstractContextManager
from typing import Any

from coagent_rllib.errors import CoagentError, brief, label_of, located
from coagent_rllib.network.coagent import Coagent, read_coagent
from coagent_rllib.network.layout.outputs import Output
from coagent_rllib.network.views import View
from coagent_rllib.parsing import limits, values
from coagent_rllib.parsing.names import read_name


def about(name: str) -> AbstractContextManager[None]:
    """Names the coagent in any error raised inside."""
    return located("coagents", name, label=f"coagent {name!r}")


def read_coagents(given: Any) -> dict[str, Coagent]:
    with located("coagents"):
        given = values.mapping(given, "coagents")
        if not given:
            raise CoagentError("a network needs at least one coagent under 'coagents'.")
        limits.require_within(len(given), limits.COAGENTS, "coagents", "Group like coagents with 'units'.")
    coagents: dict[str, Coagent] = {}
    units = inputs = features = written = 0
    for key, description in given.items():
        with located("coagents", label_of(key)):
            name = read_name(key, "a coagent's name")
            if name in coagents:
                raise CoagentError(f"two coagents are named {name!r}. Rename one.")
        with about(name):
            coagents[name] = coagent = read_coagent(description)
            arrays = (coagent.model.logits, coagent.initial.value, coagent.initial.probabilities)
            units += coagent.units or 1
            inputs += len(coagent.inputs)
            features += 0 if coagent.output is None else Output(coagent.output).features * (coagent.units or 1)
            written += sum(array.size for array in arrays if array is not None)
            limits.require_within(units, limits.UNITS, "units in all", "Use smaller populations.")
            limits.require_within(inputs, limits.INPUTS, "inputs in all", "Group like coagents with 'units'.")
            limits.require_within(features, limits.ALL_FEATURES, "output features in all", "Use smaller outputs.")
            limits.require_within(written, limits.WRITTEN, "logits and initial values in all", "Leave some out.")
    return coagents


def read_views(given: Any) -> dict[str, View]:
    views: dict[str, View] = {}
    entries = 0
    with located("views"):
        given = values.mapping(given, "views")
        limits.require_within(len(given), limits.VIEWS, "views", "Use fewer.")
        for key, description in given.items():
            with located(label_of(key), label=f"view {brief(key)}"):
                name = read_name(key, "a view's name")
                if name in views:
                    raise CoagentError(f"two views are named {name!r}. Rename one.")
                views[name] = view = View.read(description)
                entries += len(view.indices or ()) + len(view.key or ())
                limits.require_within(entries, limits.INPUTS, "indices and keys in all views", "Use fewer.")
    return views
