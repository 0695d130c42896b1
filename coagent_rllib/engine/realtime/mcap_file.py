"""The file of a recording: MCAP, with messages in JSON. docs/hardware.md lists them."""

import base64
import io
import json
import math
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

from coagent_rllib import __version__
from coagent_rllib.own_files import AUTHOR
from coagent_rllib.processes.priority import give_way

FORMAT_VERSION = 1
TICKS, FAILURES, OBSERVATION = "/ticks", "/failures", "/observation"
DESCRIPTION = "coagents"  # the name of the file's metadata
_FLUSH_EVERY = 0.25  # seconds
_ENCODINGS = {1: "mono8", 3: "rgb8", 4: "rgba8"}  # by an image's channels


def plain(value: Any) -> Any:
    """Returns a copy that JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else repr(value)


def serve(pipe: Connection, load: Callable[[], tuple[Path, dict[str, Any]]]) -> None:
    """Writes the messages that come down the pipe, until it closes. It answers None when ready, and else the error."""
    give_way()
    try:
        file = _File(*load())
        pipe.send(None)
        with suppress(EOFError, ConnectionError):  # the loop has closed, or was killed
            _copy(pipe, file)
        file.finish()
    except (OSError, ImportError) as error:
        pipe.send(getattr(error, "strerror", None) or str(error))


def _copy(pipe: Connection, file: "_File") -> None:
    flushed = time.monotonic()
    while True:
        if pipe.poll(_FLUSH_EVERY):
            try:
                messages = pipe.recv()
            except OSError:  # it was cut off in mid-message
                return
            for message in messages:
                file.add(*message)
                os.sched_yield()  # a loop that wakes on this core would else wait for the whole burst
        if time.monotonic() - flushed >= _FLUSH_EVERY:
            file.flush()
            flushed = time.monotonic()


class _File:
    """Is a whole MCAP file after each flush, which ends it with a footer that the next one writes over."""

    def __init__(self, path: Path, description: Mapping[str, Any]) -> None:
        from mcap import records, writer
        from mcap.data_stream import RecordBuilder

        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        ending = RecordBuilder()
        records.DataEnd(0).write(ending)
        records.Footer(0, 0, 0).write(ending)
        self._ending = ending.end() + writer.MCAP0_MAGIC
        self._pending = _Pending()
        self._writer = writer.Writer(self._pending)
        self._writer.start(library=f"{AUTHOR} {__version__}")
        described = {"format_version": FORMAT_VERSION, **description}
        self._writer.add_metadata(DESCRIPTION, {key: json.dumps(value) for key, value in described.items()})
        self._channels: dict[str, int] = {}
        self._epoch: float | None = None  # Unix time less the clock's
        self.flush()

    def add(self, topic: str, seconds: float, content: Any) -> None:
        if self._epoch is None:
            self._epoch = time.time() - seconds
        nanoseconds = round((self._epoch + seconds) * 1e9)
        schema, message = _encoded(topic, content, nanoseconds)
        if topic not in self._channels:
            described = self._writer.register_schema(schema, "jsonschema", json.dumps(_schema(message)).encode())
            self._channels[topic] = self._writer.register_channel(topic, "json", described)
        self._writer.add_message(self._channels[topic], nanoseconds, json.dumps(message).encode(), nanoseconds)

    def flush(self) -> None:
        self._writer.flush()
        self._write(self._ending)

    def finish(self) -> None:
        self._writer.finish()
        self._write(b"")
        os.close(self._file)

    def _write(self, ending: bytes) -> None:
        start, content = self._pending.take()
        content += ending
        done = 0
        try:
            while done < len(content):
                done += os.pwrite(self._file, content[done:], start + done)
        except OSError:  # a full disk: go back to the last whole file
            os.pwrite(self._file, self._ending, start)
            os.ftruncate(self._file, start + len(self._ending))
            raise


class _Pending(io.BytesIO):
    """Holds what has not reached the file yet, and tells the position that it will have there."""

    _written = 0

    def tell(self) -> int:
        return self._written + super().tell()

    def take(self) -> tuple[int, bytes]:
        start, content = self._written, self.getvalue()
        self._written += len(content)
        self.seek(0)
        self.truncate()
        return start, content


def _encoded(topic: str, content: Any, nanoseconds: int) -> tuple[str, dict[str, Any]]:
    """Returns the name of a message's schema, and the message."""
    if topic == TICKS:
        return "coagent.Tick", plain(content | {"observation": _nested(content["observation"])})
    if topic == FAILURES:
        return "coagent.Failure", content
    data = base64.b64encode(content.tobytes()).decode()
    channels = content.shape[2] if content.ndim == 3 else int(content.ndim == 2)
    if content.dtype != np.uint8 or channels not in _ENCODINGS:
        return "coagent.Array", {"dtype": content.dtype.str, "shape": list(content.shape), "data": data}
    height, width = content.shape[:2]
    stamp = dict(zip(("sec", "nsec"), divmod(nanoseconds, 10**9), strict=True))
    layout = {"width": width, "height": height, "encoding": _ENCODINGS[channels], "step": width * channels}
    return "foxglove.RawImage", {"timestamp": stamp, "frame_id": topic, **layout, "data": data}


def _nested(parts: Mapping[tuple[Any, ...], Any]) -> Any:
    """Puts values back under the keys that lead to them."""
    if () in parts:
        return parts[()]
    keys = dict.fromkeys(path[0] for path in parts)
    return {key: _nested({path[1:]: part for path, part in parts.items() if path[0] == key}) for key in keys}


def _schema(value: Any, key: str = "") -> dict[str, Any]:
    """Describes a topic by its first message. Viewers plot only the fields that a schema lists."""
    if isinstance(value, dict):
        return {"type": "object", "properties": {inner: _schema(part, inner) for inner, part in value.items()}}
    if isinstance(value, list):
        example = {"starts": "", "deliveries": {"coagent": "", "age": 0}}.get(key, 0)
        return {"type": "array", "items": _schema(value[0] if value else example)}
    if isinstance(value, str):
        return {"type": "string", **({"contentEncoding": "base64"} if key == "data" else {})}
    return {"type": "boolean" if isinstance(value, bool) else "number"}
