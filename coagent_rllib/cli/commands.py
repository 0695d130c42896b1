"""The commands that take an experiment. Each imports what it needs only when it runs, so --help answers at once."""

from pathlib import Path
from typing import Annotated

import typer

from coagent_rllib import __version__
from coagent_rllib.cli import results
from coagent_rllib.cli.console import report, say, stdout_diverted
from coagent_rllib.cli.endings import EXIT_CODES, long_command
from coagent_rllib.cli.options import Address, Json, Name, Out, OwnSeed, Resume, Seed, Set, app
from coagent_rllib.errors import CoagentError
from coagent_rllib.experiment.files import catalogue

_PRESETS = {
    "auto": "Preset auto: the learning settings that were left out are chosen for this run.",
    "classic": "Preset classic: the learning settings that were left out have their fixed defaults.",
}


@app.callback(invoke_without_command=True)
def _options(version: Annotated[bool, typer.Option("--version", help="Prints the version.")] = False) -> None:
    if version:
        print(__version__)
        raise typer.Exit


@app.command("list")
def list_(as_json: Json = False) -> None:
    """Lists the tuned configs."""
    found = {name: catalogue.summary(file) for name, file in catalogue.tuned_configs().items()}
    report({"tuned_configs": found}, as_json, results.catalogue)


@app.command()
def train(
    experiment: Annotated[
        str | None, typer.Argument(metavar="[EXPERIMENT]", help="A file, a run folder, or a name from 'coagent list'.")
    ] = None,
    out: Out = None,
    seed: OwnSeed = None,
    overrides: Set = None,
    resume: Resume = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replaces the run that --out holds.")] = False,
    init: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Starts each policy that fits from that run's weights.")
    ] = None,
    checkpoint_every: Annotated[float, typer.Option(metavar="SECONDS", min=0)] = 60,
    address: Address = None,
    as_json: Json = False,
    env: Annotated[
        str | None, typer.Option(metavar="ID", help="Trains on this env, in place of an experiment.")
    ] = None,
    network: Annotated[
        str | None, typer.Option(metavar="NAME", help="With --env: an architecture. By default flat, or team.")
    ] = None,
    hz: Annotated[
        float | None, typer.Option("--hz", metavar="RATE", help="Learns on a device, at that many env steps a second.")
    ] = None,
) -> None:
    """Trains an experiment, or any env with no file and no settings."""
    from coagent_rllib.cli.progress import progress_bar
    from coagent_rllib.experiment.files.experiment import Experiment
    from coagent_rllib.experiment.files.flags import from_flags
    from coagent_rllib.experiment.runs.folders import newest_folder
    from coagent_rllib.policy.device.handle import one_device

    if resume and overwrite:
        raise CoagentError("--resume keeps a run and --overwrite replaces it. Pass one of them.")
    if experiment is not None and (env is not None or network is not None):
        raise CoagentError("an experiment has its own env and network. Change them with --set, or give --env alone.")
    overrides = [*(overrides or ()), *([] if hz is None else [f"config.hz={hz!r}"])]
    with long_command() as interrupts, progress_bar() as bar, one_device():
        if experiment is not None:
            loaded = Experiment.load(experiment, overrides or (), seed)
        elif env is not None:
            loaded = from_flags(env, network, overrides or (), seed)
        else:
            raise CoagentError("train needs an experiment or an env, as in 'coagent train --env CartPole-v1'.")
        from coagent_rllib.experiment.runs import training

        if out is None and resume:
            if experiment is not None and Path(experiment).is_dir():
                out = Path(experiment)
            else:
                out = newest_folder(loaded.name, catalogue.EXPERIMENT_FILE, loaded.seed)
        result = training.train(
            loaded,
            out,
            resume=resume,
            overwrite=overwrite,
            init=init,
            address=address,
            checkpoint_every=checkpoint_every,
            interrupts=interrupts,
            watch=bar.run,
            tell=say,
            announce=lambda preset: say(_PRESETS[preset]),
        )
    report(result, as_json, results.run)
    raise typer.Exit(EXIT_CODES.get(result["stopped_by"], 0))


@app.command()
def gradcheck(
    experiment: Name,
    episodes: Annotated[
        int | None, typer.Option(metavar="N", min=2, help="For each check. By default, until it is conclusive.")
    ] = None,
    random_logits: Annotated[bool, typer.Option("--random-logits", help="Checks at random tables.")] = False,
    seed: OwnSeed = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Holds the sampled gradient against the exact one."""
    from coagent_rllib.experiment.files.experiment import Experiment

    with stdout_diverted():
        loaded = Experiment.load(experiment, overrides or (), seed)
        from coagent_rllib.experiment.studies.gradient_check import check_gradient
        from coagent_rllib.policy.trained import CoagentPolicy

        trained = CoagentPolicy.load(experiment, loaded.network).models if catalogue.holds_policy(experiment) else None
        result = check_gradient(loaded, episodes, trained, random_logits)
    report(result, as_json, results.gradient)
    raise typer.Exit(1 if result["verdict"] == "failed" else 0)


@app.command()
def reproduce(
    figure: Annotated[
        str, typer.Argument(help="learning-curve, gradient, option-critic, shortcuts, variance or all.")
    ] = "all",
    out: Annotated[Path, typer.Option(metavar="DIR")] = Path("runs/reproduce"),
    quick: Annotated[bool, typer.Option("--quick", help="Uses fewer episodes.")] = False,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Redraws the paper's figures, each with its CSV."""
    from coagent_rllib.analysis.reproduce import FIGURES
    from coagent_rllib.analysis.reproduce import reproduce as draw

    found = {}
    with stdout_diverted():
        for name in FIGURES if figure == "all" else [figure]:
            say(f"Working out {name}.")
            found[name] = draw(name, out, quick=quick, seed=seed)
    flat = {f"{name}: {key}": value for name, result in found.items() for key, value in result.items()}
    report(found.get(figure, found), as_json, lambda result, console: results.pairs(found.get(figure, flat), console))
    raise typer.Exit(0 if all(result.get("passed", True) for result in found.values()) else 1)


@app.command()
def tune(
    experiment: Name,
    out: Out = None,
    seed: OwnSeed = None,
    overrides: Set = None,
    resume: Resume = False,
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Runs an experiment's search with Ray Tune."""
    from coagent_rllib.cli.progress import progress_bar
    from coagent_rllib.experiment.files.experiment import Experiment

    with long_command(), progress_bar() as bar:
        loaded = Experiment.load(experiment, overrides or (), seed)
        from coagent_rllib.experiment.studies import tuning

        result = tuning.tune(loaded, out, resume, address, bar.trials)
    report(result, as_json, results.ranking)


@app.command()
def compare(
    experiment: Name,
    baselines: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME...",
            help="ippo, mappo, flat (the default three), ippo-timed, mappo-timed, ippo-async, repeat, flat-latency, "
            "random, a script's module:function, or experiments.",
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Counted from the experiment's seed.")] = 5,
    episodes: Annotated[int, typer.Option(metavar="N", min=1, help="Evaluated at each mark.")] = 32,
    jobs: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Runs that train side by side, on Ray.")] = 1,
    out: Out = None,
    seed: OwnSeed = None,
    overrides: Set = None,
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Holds an experiment against baselines, at equal env steps."""
    from coagent_rllib.cli.progress import progress_bar
    from coagent_rllib.experiment.files.experiment import Experiment

    with long_command() as interrupts, progress_bar() as bar:
        loaded = Experiment.load(experiment, overrides or (), seed)
        from coagent_rllib.experiment.studies import arms, comparison

        names = [name for given in baselines or arms.DERIVED for name in _split(given)]
        result = comparison.compare(
            loaded, names, seeds, episodes, out, address, bar.run, jobs=jobs, interrupts=interrupts, tell=say
        )
    report(result, as_json, results.comparison)


def _split(given: str) -> list[str]:
    return [given] if Path(given).exists() else [name.strip() for name in given.split(",") if name.strip()]
