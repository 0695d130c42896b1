"""The app, and the arguments and options that its commands share."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(
    help="Train, check and compare asynchronous coagent networks.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Name = Annotated[str, typer.Argument(metavar="EXPERIMENT", help="A file, a run folder, or a name from 'coagent list'.")]
Run = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder, a checkpoint or a policy folder.")]
Set = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Overrides a key: config.lr=1e-3.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. By default a folder under runs/.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**31 - 1)]
OwnSeed = Annotated[int | None, typer.Option("--seed", metavar="N", help="In place of the experiment's.")]
Episodes = Annotated[int, typer.Option(metavar="N", min=1, max=10**7)]
Json = Annotated[bool, typer.Option("--json", help="Prints one JSON object on stdout, and all else on stderr.")]
Resume = Annotated[bool, typer.Option("--resume", help="Goes on with what --out holds, or else the newest in runs/.")]
Address = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Joins a Ray cluster, in place of a local Ray.")]
