"""Reads the parameters of a user's function or class."""

import inspect
import sys
from typing import Any


def signature_of(function: Any) -> inspect.Signature:
    """Returns the signature, without evaluating annotations: they may name what is imported only for type checkers."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.STRING)
    return inspect.signature(function)
