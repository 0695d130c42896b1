"""Prints the report of `coagent inspect`. Everything is passed as Text, so no name is read as markup."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_MOST_ROWS, _MOST_ITEMS, _MOST_WARNINGS = 40, 6, 10


def show(report: dict[str, Any], console: Console) -> None:
    coagents = report["coagents"]
    headings = ("coagent", "inputs", "output", "executes", "model", "parameters")
    console.print(_table(headings, [_coagent(row) for row in coagents], numbers=("parameters",)))
    substeps = f", {report['substeps']:,} atomic steps to an env step" if report["substeps"] > 1 else ""
    acting = ", ".join(_few([row["name"] for row in coagents if row["acts"]]))
    console.print(Text(f"{report['parameters']:,} parameters{substeps}. Action: {report['action_space']} by {acting}."))
    console.print(Text(_hindsight(coagents)))
    if report["duration"]:
        console.print(Text(f"An env step lasts {report['duration']}."))
    if "outputs" in report:
        numbers = ("executes", "env steps between executions", "env steps until a change")
        rows = [_output(name, summary) for name, summary in report["outputs"].items()]
        console.print(_table(("coagent", *numbers, "outputs held"), rows, numbers))
        returns, lengths = report["returns"], report["lengths"]
        means = f"mean return {fmean(returns):,.5g}, mean length {fmean(lengths):,.5g}"
        means += f", mean elapsed time {fmean(report['elapsed']):,.5g}" if report["duration"] else ""
        console.print(Text(f"Episodes: {len(returns):,}, {means}."))
        for note in report["notes"]:
            console.print(Text(note))
        for warning in _few(report["warnings"], _MOST_WARNINGS):
            console.print(Text(f"Warning: {warning}", style="yellow"))
    for file in report["files"]:
        console.print(Text(f"Wrote {file}"), soft_wrap=True)


def _hindsight(coagents: Sequence[Mapping[str, Any]]) -> str:
    """Says whom hindsight credit can serve, and gives each reason for the others once."""
    served = [row["name"] for row in coagents if row["hindsight"]]
    by_reason: dict[str, list[str]] = {}
    for row in coagents:
        if not row["hindsight"]:
            by_reason.setdefault(row["why_sampled"], []).append(row["name"])
    lines = [f"Hindsight credit can serve {', '.join(_few(served)) or 'no coagent'}."]
    for reason, names in list(by_reason.items())[:_MOST_ITEMS]:
        whom = names[0] if len(names) == 1 else f"any of {', '.join(_few(names))}"
        lines.append(f"It cannot serve {whom}: {reason}.")
    return "\n".join(lines)


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]], numbers: Iterable[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in headings:
        table.add_column(heading, justify="right" if heading in numbers else "left", overflow="fold")
    if len(rows) > _MOST_ROWS:
        half = _MOST_ROWS // 2
        table.caption = f"{len(rows) - 2 * half:,} more coagents are left out. --json lists all."
        rows = [*rows[:half], ["…"], *rows[-half:]]
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _few(items: Sequence[str], most: int = _MOST_ITEMS) -> list[str]:
    return list(items) if len(items) <= most else [*items[: most - 1], f"and {len(items) - most + 1:,} more"]


def _coagent(row: Mapping[str, Any]) -> list[str]:
    return [
        row["name"],
        "\n".join(_few([f"{source}: {space}" for source, space in row["inputs"].items()])) or "none",
        (f"{row['units']:,} × " if row["units"] > 1 else "")
        + row["output"]
        + (f"\nmask {row['mask']}" if row["mask"] else ""),
        row["execute"]
        + (f"; {row['timing']}" if row["timing"] else "")
        + (f"; cost {row['execution_cost']:g}" if row["execution_cost"] else "")
        + (f"; idle {row['idle']}" if row["idle"] is not None else ""),
        row["model"]
        + (f", policy {row['policy']}" if row["policy"] not in (None, row["name"]) else "")
        + (f"\nreward {row['reward']}" if row["reward"] else ""),
        f"{row['parameters']:,}",
    ]


def _output(name: str, summary: Mapping[str, Any]) -> list[str]:
    if "usage" in summary:
        shares = summary["usage"]
        keys = list(shares) if len(shares) <= _MOST_ITEMS else sorted(shares, key=shares.get, reverse=True)
        held = [f"{key}: {shares[key]:.0%}" for key in keys]
    else:
        held = [f"{mean:.3g} ± {std:.3g}" for mean, std in zip(summary["mean"], summary["std"], strict=True)]
    durations = (f"{summary[key]:,.2f}" for key in ("steps_between_executions", "steps_until_change"))
    return [name, f"{summary['execution_rate']:.1%}", *durations, "\n".join(_few(held))]
