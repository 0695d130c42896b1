"""Reads YAML 1.2, and so JSON, as plain data. No tag builds an object, and sizes are bounded as it goes."""

import copy
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.reader import ReaderError
from ruamel.yaml.representer import SafeRepresenter

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.experiment.files.document import Document, KeyPath
from coagent_rllib.experiment.files.text import UNDECODED, read_text

DEEPEST = 32
MOST_VALUES = 500_000  # with every alias written out

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_INTEGER = re.compile(rf"[-+]?{_DIGITS}")
_REAL = re.compile(rf"[-+]?(?:\.{_DIGITS}|{_DIGITS}(?:\.(?:{_DIGITS})?)?)(?:[eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False, ".nan": float("nan")}
_WORDS |= {f"{sign}.inf": float(f"{sign}inf") for sign in ("", "+", "-")}
# YAML 1.1 reads these words as booleans, and people write 1e3 for a count. Python writes a float's as 1e+17.
_LOOSE = re.compile(r"yes|no|on|off|[-+0-9._]+e[0-9]+", re.IGNORECASE)
_LONGEST_NUMBER = 100
_TEXT_TAG = "tag:yaml.org,2002:str"
_PLAIN_TAGS = {None, _TEXT_TAG, *(f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "bool", "map", "seq"))}
# YAML would take a // comment for part of a key or a value. Strings, # comments and URLs are passed over.
_JSON = re.compile(r"""\s*+(?:\{\s*+(?:"|/[/*])|/[/*])""")
_JSON_PARTS = re.compile(r""""(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#.*|\w://|(/[/*])""")
_ODD_CHARACTERS = {
    "\t": "The line has a tab. Indent with spaces.",
    "\xa0": "The line has a no-break space. Type an ordinary one.",
}


def read_document(path: Path) -> Document:
    text = read_text(path)
    if _JSON.match(text) and (comment := next((part for part in _JSON_PARTS.finditer(text) if part[1]), None)):
        line = text.count("\n", 0, comment.start()) + 1
        raise CoagentError(f"{path}, line {line}: JSON has no {comment[1]} comments. Remove it, or begin it with #.")
    return parse(text, str(path))


def parse(text: str, source: str) -> Document:
    builder = _Builder(text, source)
    try:
        with warnings.catch_warnings(action="ignore"):
            return Document(builder.document(), source, builder.places, frozenset(builder.loose))
    except CoagentError:
        raise
    except MarkedYAMLError as error:
        mark, earlier = error.problem_mark or error.context_mark, error.context_mark
        context = f" ({error.context} from line {earlier.line + 1})" if error.context and earlier else ""
        raise builder.error(mark.line if mark else 0, f"this is not valid YAML: {error.problem}{context}.") from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position)
        raise builder.error(line, f"it holds the control character U+{error.character:04X}. Is this text?") from None
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:  # from odd directives and escapes
        raise builder.error(builder.line, f"what follows is not valid YAML: {error}.") from None


def with_override(document: Document, override: str) -> Document:
    """Applies the KEY=VALUE of one --set."""
    key, equals, value = override.partition("=")
    if not equals:
        raise CoagentError(f"--set takes KEY=VALUE, such as config.lr=1e-3, but got {brief(override)}.")
    return document.with_values({key.strip(): parse(value, f"--set {key}")}, "--set")


def plain_value(word: str) -> Any:
    """Returns what an unquoted scalar stands for. `on`, `no` and dates stay text."""
    if len(word) <= _LONGEST_NUMBER and _REAL.fullmatch(word):
        return int(word) if _INTEGER.fullmatch(word) else float(word)
    return _WORDS.get(word.lower(), word)


def to_yaml(data: Any) -> str:
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.Representer = _Representer
    yaml.default_flow_style, yaml.width = None, 120
    yaml.representer.sort_base_mapping_type_on_output = False  # the order of coagents matters
    yaml.representer.ignore_aliases = lambda _: True
    yaml.dump(data, text)
    return text.getvalue()


class _Representer(SafeRepresenter):
    def text(self, word: str) -> Any:
        """Quotes text unless it is a plain name. Left alone, ruamel writes some text that does not read back."""
        plain = re.fullmatch(r"[^\W\d][\w/@.-]*", word) and plain_value(word) == word and not _LOOSE.fullmatch(word)
        return self.represent_scalar(_TEXT_TAG, word, style=None if plain else '"')

    def mapping(self, data: dict[Any, Any]) -> Any:
        return self.represent_mapping("tag:yaml.org,2002:map", data, flow_style=False if len(data) > 4 else None)


_Representer.add_representer(str, _Representer.text)
_Representer.add_representer(dict, _Representer.mapping)


class _Builder:
    def __init__(self, text: str, source: str) -> None:
        self.places: dict[KeyPath, str] = {}
        self.loose: set[KeyPath] = set()
        self.line = 0
        self._source, self._text = source, text
        self._anchors: dict[str, tuple[Any, int, int]] = {}  # each with its number of values and its depth
        self._count = self._reached = 0

    def error(self, line: int, message: str) -> CoagentError:
        shown = "".join(self._text.split("\n")[line : line + 1]).partition("#")[0]
        hints = [hint for character, hint in _ODD_CHARACTERS.items() if character in shown]
        return CoagentError(" ".join([f"{self._source}, line {line + 1}: {message}", *hints]))

    def document(self) -> Any:
        self._events: Iterator[Any] = YAML(typ="safe", pure=True).parse(self._text)
        found = None
        for event in self._events:
            if isinstance(event, events.DocumentStartEvent):
                value = self._value(next(self._events), ())
                if found is not None and value is not None:
                    raise self.error(event.start_mark.line, "a second document begins. Keep one experiment in a file.")
                found = value if found is None else found
        return found

    def _value(self, event: Any, path: KeyPath, is_key: bool = False) -> Any:
        self.line = event.start_mark.line
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise self.error(self.line, f"the alias *{event.anchor} has no finished anchor before it.")
            value, count, depth = self._anchors[event.anchor]
            self._grow(count, len(path) + depth)
            return copy.deepcopy(value)
        if event.tag not in _PLAIN_TAGS:
            raise self.error(self.line, f"the tag {brief(event.tag)} is not allowed: a file is data. Remove it.")
        count, reached, self._reached = self._count, self._reached, 0
        self._grow(1, len(path))
        if isinstance(event, events.ScalarEvent):
            value = self._scalar(event)
            if not (is_key or event.style or event.tag) and _LOOSE.fullmatch(event.value):
                self.loose.add(path)
        elif isinstance(event, events.MappingStartEvent):
            value = self._mapping(path)
        else:
            value = [self._item(item, (*path, str(index))) for index, item in enumerate(self._inside())]
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - count, self._reached - len(path)
        self._reached = max(reached, self._reached)
        return value

    def _item(self, event: Any, path: KeyPath) -> Any:
        if path[:-1] == ("wrappers",):  # elsewhere a list is blamed as a whole, and may be huge
            self.places[path] = f"{self._source}, line {event.start_mark.line + 1}"
        return self._value(event, path)

    def _inside(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), events.CollectionEndEvent):
            yield event

    def _grow(self, count: int, depth: int) -> None:
        self._count, self._reached = self._count + count, max(self._reached, depth)
        if depth > DEEPEST:
            raise self.error(self.line, f"it is nested more deeply than the limit of {DEEPEST} levels.")
        if self._count > MOST_VALUES:
            raise self.error(self.line, f"with aliases written out, it passes the limit of {MOST_VALUES:,} values.")

    def _scalar(self, event: Any) -> Any:
        # JSON writes rare characters as two escapes.
        word = event.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        if UNDECODED in word:
            raise self.error(self.line, f"{brief(word)} is not in UTF-8, and its code page is unknown. Save as UTF-8.")
        if event.style or event.tag == _TEXT_TAG:
            return word
        start = event.start_mark.index
        if re.fullmatch(r"0[0-9]{2}", word) and re.fullmatch(r"[0-9],", self._text[max(0, start - 2) : start]):
            raise self.error(self.line, "a comma splits a number in two. Write 100_000, and 0.5.")
        if "\xa0" in word or "\u200b" in word:
            raise self.error(self.line, f"{brief(word)} holds an invisible character. Remove it.")
        return plain_value(word)

    def _mapping(self, path: KeyPath) -> dict[Any, Any]:
        own: dict[Any, Any] = {}
        merged: dict[Any, Any] = {}
        lines: dict[str, int] = {}
        for event in self._inside():
            line = self.line = event.start_mark.line
            if not isinstance(event, events.ScalarEvent):
                raise self.error(line, "a key must be a name, not a list, a mapping or an alias.")
            key = self._value(event, path, is_key=True)
            key = key if type(key) in (int, str) else event.value  # a coagent may be named null or true
            if str(key) in lines:
                first = lines[str(key)] + 1
                raise self.error(line, f"the key {brief(key)} is repeated from line {first}. Keep one of them.")
            lines[str(key)], self.places[(*path, str(key))] = line, f"{self._source}, line {line + 1}"
            value = self._value(next(self._events), (*path, str(key)))
            if value is None and not event.style and (type(key) is int or ":" in key):
                cause = "a comma splits a number in two" if type(key) is int else "a space must follow the colon"
                raise self.error(line, f"the key {brief(key)} has no value: perhaps {cause}.")
            if key != "<<" or event.style:
                own[key] = value
                continue
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    raise self.error(line, f"<< merges mappings, but got {brief(part)}.")
                merged |= {inner: item for inner, item in part.items() if inner not in merged}
        return merged | own
