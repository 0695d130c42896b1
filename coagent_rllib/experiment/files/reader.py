"""Reads YAML 1.2, and so JSON, as plain data. No tag builds an object, and no alias makes it huge."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, MappingNode, Node, ScalarNode
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.reader import ReaderError
from ruamel.yaml.representer import SafeRepresenter
from ruamel.yaml.resolver import VersionedResolver
from ruamel.yaml.tag import Tag

from coagent_rllib.errors import CoagentError, brief
from coagent_rllib.experiment.files.document import Document, KeyPath
from coagent_rllib.experiment.files.text import UNDECODED, read_text

DEEPEST = 32
MOST_VALUES = 500_000  # with every alias written out

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_INTEGER = re.compile(rf"[-+]?{_DIGITS}")
_REAL = re.compile(rf"[-+]?(?:\.{_DIGITS}|{_DIGITS}(?:\.(?:{_DIGITS})?)?)(?:[eE][-+]?[0-9]+)?")
_OTHER_BASE = re.compile(r"0x[0-9a-fA-F]+|0o[0-7]+")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False, ".nan": float("nan")}
_WORDS |= {f"{sign}.inf": float(f"{sign}inf") for sign in ("", "+", "-")}
# YAML 1.1 reads these words as booleans, people write 1e3 for a count, and 0x1F may be an address.
_LOOSE = re.compile(r"yes|no|on|off|[-+0-9._]+e[0-9]+|0[xo][0-9a-f]+", re.IGNORECASE)
_LONGEST_NUMBER = 100
_TEXT_TAG = "tag:yaml.org,2002:str"
_NO_TAG = "?"
_TOO_DEEP = f"it is nested more deeply than the limit of {DEEPEST} levels."
_PLAIN_TAGS = {_NO_TAG, _TEXT_TAG, *(f"tag:yaml.org,2002:{kind}" for kind in ("int", "float", "bool", "map", "seq"))}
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
    converter = _Converter(text, source)
    try:
        with warnings.catch_warnings(action="ignore"):
            return Document(converter.document(), source, converter.places, converter.loose)
    except CoagentError:
        raise
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        earlier = error.context_mark
        context = f" ({error.context} from line {earlier.line + 1})" if error.context and earlier else ""
        line = mark.line if mark else 0
        if line and converter.hints(line - 1) and not converter.hints(line):  # the parser stumbles a line later
            line -= 1
        raise converter.error(line, f"this is not valid YAML: {error.problem}{context}.") from None
    except ReaderError as error:
        line = text.count("\n", 0, error.position)
        raise converter.error(line, f"it holds the control character U+{error.character:04X}. Is this text?") from None
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:  # from odd directives and escapes
        raise CoagentError(f"{source}: this is not valid YAML: {error}.") from None
    except RecursionError:
        raise CoagentError(f"{source}: {_TOO_DEEP}") from None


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
    if len(word) <= _LONGEST_NUMBER and _OTHER_BASE.fullmatch(word):
        return int(word, 0)
    return _WORDS.get(word.lower(), word)


def to_yaml(data: Any) -> str:
    yaml = YAML(typ="safe", pure=True)
    text = io.StringIO()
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


class _Untyped(VersionedResolver):
    """Leaves a node without a tag of its own marked as such. YAML's guesses differ between its versions."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Tag:
        return Tag(suffix=_NO_TAG)


class _Converter:
    """Turns the library's nodes into plain data, and notes the line of each key."""

    def __init__(self, text: str, source: str) -> None:
        self.places: dict[KeyPath, str] = {}
        self.loose: dict[KeyPath, str] = {}
        self._source, self._text = source, text
        self._count = 0

    def error(self, line: int, message: str) -> CoagentError:
        return CoagentError(" ".join([f"{self._source}, line {line + 1}: {message}", *self.hints(line)]))

    def hints(self, line: int) -> list[str]:
        shown = "".join(self._text.split("\n")[line : line + 1]).partition("#")[0]
        return [hint for character, hint in _ODD_CHARACTERS.items() if character in shown]

    def document(self) -> Any:
        yaml = YAML(typ="safe", pure=True)
        yaml.Resolver = _Untyped
        found = None
        for node in yaml.compose_all(self._text):
            value = self._value(node, ())
            if found is None:
                found = value
            elif value is not None:
                raise self.error(node.start_mark.line, "a second document begins. Keep one experiment in a file.")
        return found

    def _value(self, node: Node, path: KeyPath, is_key: bool = False) -> Any:
        line = node.start_mark.line
        self._count += 1
        if node.tag not in _PLAIN_TAGS:
            raise self.error(line, f"the tag {brief(node.tag)} is not allowed: a file is data. Remove it.")
        if len(path) > DEEPEST:
            raise self.error(line, _TOO_DEEP)
        if self._count > MOST_VALUES:
            raise self.error(line, f"with aliases written out, it passes the limit of {MOST_VALUES:,} values.")
        if isinstance(node, ScalarNode):
            if not (is_key or node.style) and node.tag == _NO_TAG and _LOOSE.fullmatch(node.value):
                self.loose[path] = node.value
            return self._scalar(node)
        if isinstance(node, MappingNode):
            return self._mapping(node, path)
        if path == ("wrappers",):  # elsewhere a list is blamed as a whole, and may be huge
            for index, item in enumerate(node.value):
                self._note_place((*path, str(index)), item)
        return [self._value(item, (*path, str(index))) for index, item in enumerate(node.value)]

    def _note_place(self, path: KeyPath, node: Node) -> None:
        self.places[path] = f"{self._source}, line {node.start_mark.line + 1}"

    def _scalar(self, node: ScalarNode) -> Any:
        line, start = node.start_mark.line, node.start_mark.index
        # JSON writes rare characters as two escapes.
        word = node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        if UNDECODED in word:
            raise self.error(line, f"{brief(word)} is not in UTF-8, and its code page is unknown. Save as UTF-8.")
        if node.style or node.tag == _TEXT_TAG:
            return word
        if re.fullmatch(r"0[0-9]{2}", word) and re.fullmatch(r"[0-9],", self._text[max(0, start - 2) : start]):
            raise self.error(line, "a comma splits a number in two. Write 100_000, and 0.5.")
        if "\xa0" in word or "\u200b" in word:
            raise self.error(line, f"{brief(word)} holds an invisible character. Remove it.")
        return plain_value(word)

    def _mapping(self, node: MappingNode, path: KeyPath) -> dict[Any, Any]:
        own: dict[Any, Any] = {}
        merged: dict[Any, Any] = {}
        lines: dict[str, int] = {}
        for key_node, value_node in node.value:
            line = key_node.start_mark.line
            if not isinstance(key_node, ScalarNode):
                raise self.error(line, "a key must be a name, not a list or a mapping.")
            key = self._value(key_node, path, is_key=True)
            if not (type(key) is int and _INTEGER.fullmatch(key_node.value)):
                key = key if type(key) is str else key_node.value  # a coagent may be named null or true
            if str(key) in lines:
                first = lines[str(key)] + 1
                raise self.error(line, f"the key {brief(key)} is repeated from line {first}. Keep one of them.")
            lines[str(key)] = line
            self._note_place((*path, str(key)), key_node)
            value = self._value(value_node, (*path, str(key)))
            if value is None and not key_node.style and (type(key) is int or ":" in key):
                cause = "a comma splits a number in two" if type(key) is int else "a space must follow the colon"
                raise self.error(line, f"the key {brief(key)} has no value: perhaps {cause}.")
            if key != "<<" or key_node.style:
                own[key] = value
                continue
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    raise self.error(line, f"<< merges mappings, but got {brief(part)}.")
                merged |= {inner: item for inner, item in part.items() if inner not in merged}
        return merged | own
