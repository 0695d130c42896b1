"""From the bytes of a file to its text, however it was saved."""

import json
from pathlib import Path

from coagent_rllib.errors import CoagentError

LARGEST_FILE = 2**21
UNDECODED = "\ufffd"  # stands for a byte of a legacy code page, which is harmless in a comment


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise CoagentError(f"{path}: it cannot be read: {error.strerror}.") from None
    if len(content) > LARGEST_FILE:
        raise CoagentError(f"{path}: it is larger than the limit of {LARGEST_FILE:,} bytes. Build it in Python.")
    return decode(content)


def decode(content: bytes) -> str:
    text = content.decode(json.detect_encoding(content), "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # old editors end with these
    # YAML 1.2 breaks lines at these alone, but the parser would also do so at three more.
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.translate(dict.fromkeys((0x85, 0x2028, 0x2029), UNDECODED))
