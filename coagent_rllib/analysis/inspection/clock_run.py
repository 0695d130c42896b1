"""Draws a recording of the clock: how well the ticks were kept, and what each coagent did."""

import json
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zstandard
from matplotlib.axes import Axes
from mcap.exceptions import McapError
from mcap.records import Channel, Message, Metadata
from mcap.stream_reader import StreamReader
from mcap.writer import MCAP0_MAGIC

from coagent_rllib.analysis.inspection.canvas import GREY, INK, RED, colour, ends, label, picture
from coagent_rllib.engine.realtime import mcap_file
from coagent_rllib.errors import CoagentError
from coagent_rllib.own_files import free_name

_MOST_ROWS, _MOST_LINES = 10, 8


class Recording(NamedTuple):
    description: dict[str, Any]
    ticks: list[dict[str, Any]]  # each with its `time`, in seconds from the first
    failures: list[dict[str, Any]]


def is_recording(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return path.suffix == ".mcap" or file.read(len(MCAP0_MAGIC)) == MCAP0_MAGIC
    return False


def read_recording(path: Path) -> Recording:
    """Reads as much as is there, so a file that was cut off gives its beginning."""
    description: dict[str, Any] = {}
    topics: dict[int, str] = {}
    found: dict[str, list[dict[str, Any]]] = {mcap_file.TICKS: [], mcap_file.FAILURES: []}
    with path.open("rb") as file, suppress(McapError, struct.error, zstandard.ZstdError):
        for record in StreamReader(file).records:
            if isinstance(record, Metadata) and record.name == mcap_file.DESCRIPTION:
                description = {key: json.loads(value) for key, value in record.metadata.items()}
            elif isinstance(record, Channel):
                topics[record.id] = record.topic
            elif isinstance(record, Message) and description and (topic := topics.get(record.channel_id)) in found:
                found[topic].append(json.loads(record.data) | {"time": record.log_time / 1e9, "observation": None})
    if (version := description.get("format_version", 0)) > mcap_file.FORMAT_VERSION:
        raise CoagentError(f"{path} has format version {version}, which this release cannot read. Upgrade it.")
    if not found[mcap_file.TICKS]:
        raise CoagentError(f"{path} holds no ticks of a policy. Record some with 'coagent evaluate --hz --record'.")
    first = found[mcap_file.TICKS][0]["time"]
    for message in (*found[mcap_file.TICKS], *found[mcap_file.FAILURES]):
        message["time"] -= first
    return Recording(description, found[mcap_file.TICKS], found[mcap_file.FAILURES])


def inspect_recording(path: Path, out: Path | None) -> dict[str, Any]:
    """Writes a picture into `out`, or beside the recording, and returns the counts."""
    recording = read_recording(path)
    description, ticks, failures = recording
    coagents = {}
    for name in description["coagents"]:
        ages = [one["age"] for tick in ticks for one in tick["deliveries"] if one["coagent"] == name]
        coagents[name] = {
            "starts": sum(tick["starts"].count(name) for tick in ticks),
            "deliveries": len(ages),
            "age": float(np.mean(ages)) if ages else None,
            "failures": sum(failure["coagent"] == name for failure in failures),
        }
    file = free_name((out or path.parent) / f"{path.stem}.png")
    _draw(recording, file)
    return {
        "hz": description["hz"],
        "ticks": len(ticks),
        "episodes": len({tick["episode"] for tick in ticks}),
        "missed_ticks": float(np.mean([tick["missed"] for tick in ticks])),
        "coagents": coagents,
        "files": [str(file)],
    }


def _draw(recording: Recording, file: Path) -> None:
    names = ends(recording.description["coagents"], _MOST_ROWS)
    with picture(file, 10, 1.9 + 1.4 * len(names), names) as figure:
        first, *rows = figure.subplots(1 + len(names), 1, sharex=True, squeeze=False)[:, 0]
        _draw_ticks(first, recording)
        for axes, name in zip(rows, names, strict=True):
            _draw_coagent(axes, recording, name)
        rows[-1].set_xlabel("seconds. A black line runs from a start to its delivery, and a red one marks a failure.")


def _draw_ticks(axes: Axes, recording: Recording) -> None:
    ticks = recording.ticks
    times, missed = (np.array([tick[key] for tick in ticks]) for key in ("time", "missed"))
    ready = 1000 * np.array([tick["ended"] - tick["due"] for tick in ticks])
    axes.plot(times, ready, ".", color=INK, markersize=2)
    axes.plot(times[missed], ready[missed], "x", color=RED)
    axes.axhline(1000 / recording.description["hz"], color=GREY, linestyle="--", linewidth=1)
    axes.set_ylim(bottom=0)
    axes.set_title("ms from the tick to its action. The dashed line is the period.", loc="left")


def _draw_coagent(axes: Axes, recording: Recording, name: str) -> None:
    description, ticks, failures = recording
    times = [tick["time"] for tick in ticks]
    values = np.array([_numbers(tick["outputs"][name])[:_MOST_LINES] for tick in ticks], float)
    for index, line in enumerate(values.T):
        axes.step(times, line, where="post", color=colour(index), linewidth=1)
    step = 1 / (description["hz"] * description["substeps"])
    spans = [(tick["time"], one["age"]) for tick in ticks for one in tick["deliveries"] if one["coagent"] == name]
    if spans:
        delivered, ages = np.transpose(spans)
        heights = 0.02 + 0.04 * (np.arange(len(spans)) % 3)  # staggered, since one starts as another ends
        axes.hlines(heights, delivered - ages * step, delivered, INK, transform=axes.get_xaxis_transform())
    for time in [failure["time"] for failure in failures if failure["coagent"] == name]:
        axes.axvline(time, color=RED, linewidth=1)
    for time in [tick["time"] for tick in ticks[1:] if tick["step"] == 0]:
        axes.axvline(time, color=GREY, linewidth=0.5)
    axes.set_title(label(name), loc="left")


def _numbers(value: Any) -> list[Any]:
    if isinstance(value, dict | list):
        return [number for part in (value.values() if isinstance(value, dict) else value) for number in _numbers(part)]
    return [value]
