"""The commands. Each imports what it needs only when it runs, so that --help answers at once."""

from pathlib import Path
from typing import Annotated

import typer

from coagent_rllib import __version__
from coagent_rllib.cli import results
from coagent_rllib.cli.console import report, say, stdout_diverted
from coagent_rllib.errors import CoagentError
from coagent_rllib.experiment import catalogue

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
    experiment: Name,
    out: Out = None,
    seed: OwnSeed = None,
    overrides: Set = None,
    resume: Resume = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replaces the run that --out holds.")] = False,
    checkpoint_every: Annotated[float, typer.Option(metavar="SECONDS", min=0)] = 60,
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Trains an experiment."""
    from coagent_rllib.cli.progress import progress_bar
    from coagent_rllib.experiment.experiment import Experiment
    from coagent_rllib.experiment.folders import default_folder

    if resume and overwrite:
        raise CoagentError("--resume keeps a run and --overwrite replaces it. Pass one of them.")
    with stdout_diverted(), progress_bar() as bar:
        loaded = Experiment.load(experiment, overrides or (), seed)
        from coagent_rllib.experiment import training

        if out is None:
            out = Path(experiment) if resume and Path(experiment).is_dir() else default_folder(loaded.name, resume)
        result = training.train(
            loaded,
            out,
            resume=resume,
            overwrite=overwrite,
            address=address,
            checkpoint_every=checkpoint_every,
            watch=bar.run,
        )
    report(result, as_json, results.run)
    raise typer.Exit({"SIGINT": 130, "SIGTERM": 143}.get(result["stopped_by"], 0))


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
    from coagent_rllib.experiment.experiment import Experiment

    with stdout_diverted():
        loaded = Experiment.load(experiment, overrides or (), seed)
        from coagent_rllib.experiment.gradient_check import check_gradient
        from coagent_rllib.learning.policy.trained import CoagentPolicy

        trained = CoagentPolicy.load(experiment, loaded.network).models if catalogue.holds_policy(experiment) else None
        result = check_gradient(loaded, episodes, trained, random_logits)
    report(result, as_json, results.gradient)
    raise typer.Exit(1 if result["verdict"] == "failed" else 0)


@app.command()
def evaluate(
    run: Run,
    episodes: Episodes = 100,
    seed: Seed = 0,
    greedy: Annotated[bool, typer.Option("--greedy", help="Takes each coagent's most likely output.")] = False,
    video: Annotated[Path | None, typer.Option(metavar="[FILE.gif]", help="Also records an episode.")] = None,
    as_json: Json = False,
) -> None:
    """Runs a trained policy, without Ray."""
    from coagent_rllib.experiment import evaluation
    from coagent_rllib.learning.policy.trained import CoagentPolicy

    with stdout_diverted():
        policy = CoagentPolicy.load(run)
        result = evaluation.evaluate(policy, episodes, seed, greedy)
        if video is not None:
            result["video"] = str(video if video.name else run / "episode.gif")
            evaluation.record(policy, Path(result["video"]), seed, greedy)
    report(result, as_json, results.evaluation)


@app.command()
def inspect(
    experiment: Name,
    out: Out = None,
    episodes: Annotated[int | None, typer.Option(metavar="N", min=1, help="Of a run. [default: 20]")] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", min=0, help="Of those episodes. [default: 0]")] = None,
    overrides: Set = None,
    as_json: Json = False,
) -> None:
    """Draws a network and, for a run, what its coagents do."""
    from contextlib import closing

    from coagent_rllib.analysis.inspection import inspect_network, inspect_policy
    from coagent_rllib.cli.inspection import show
    from coagent_rllib.experiment.evaluation import env_of
    from coagent_rllib.experiment.experiment import Experiment
    from coagent_rllib.experiment.folders import RUNS
    from coagent_rllib.experiment.trainers import plan
    from coagent_rllib.learning.policy.trained import CoagentPolicy

    with stdout_diverted():
        if catalogue.holds_policy(experiment):
            if overrides:
                raise CoagentError("--set cannot change a trained policy. Remove it.")
            policy, out = CoagentPolicy.load(experiment), out or Path(experiment) / "inspect"
            with closing(env_of(policy)) as env:
                result = inspect_policy(policy, env, out, episodes=episodes or 20, seed=seed or 0)
        else:
            loaded = Experiment.load(experiment, overrides or ())
            if (episodes, seed) != (None, None):
                raise CoagentError("--episodes and --seed need a trained run. Remove them, or give a run folder.")
            result = inspect_network(loaded.wiring, plan(loaded).models, out or RUNS / f"{loaded.name}-inspect")
    report(result, as_json, show)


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
    from coagent_rllib.experiment.experiment import Experiment
    from coagent_rllib.experiment.folders import default_folder

    with stdout_diverted(), progress_bar() as bar:
        loaded = Experiment.load(experiment, overrides or (), seed)
        from coagent_rllib.experiment import tuning

        result = tuning.tune(loaded, out or default_folder(f"{loaded.name}-tune", resume), resume, address, bar.trials)
    report(result, as_json, results.ranking)


@app.command()
def compare(
    experiment: Name,
    baselines: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME...", help="ippo, mappo, flat (the default three), ippo-async, repeat or experiments."
        ),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, max=1000, help="Counted from the experiment's seed.")] = 5,
    episodes: Annotated[int, typer.Option(metavar="N", min=1, help="Evaluated at each mark.")] = 32,
    out: Out = None,
    seed: OwnSeed = None,
    overrides: Set = None,
    address: Address = None,
    as_json: Json = False,
) -> None:
    """Holds an experiment against baselines, at equal env steps."""
    from coagent_rllib.cli.progress import progress_bar
    from coagent_rllib.experiment.experiment import Experiment
    from coagent_rllib.experiment.folders import RUNS

    with stdout_diverted(), progress_bar() as bar:
        loaded = Experiment.load(experiment, overrides or (), seed)
        from coagent_rllib.experiment import arms, comparison

        names = [name for given in baselines or arms.DERIVED for name in _split(given)]
        out = out or RUNS / f"{loaded.name}-compare"
        result = comparison.compare(loaded, names, seeds, episodes, out, address, bar.run)
    report(result, as_json, results.comparison)


def _split(given: str) -> list[str]:
    return [given] if Path(given).exists() else [name.strip() for name in given.split(",") if name.strip()]


@app.command()
def export(
    run: Run,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="[default: DIR/policy.onnx]")] = None,
    as_json: Json = False,
) -> None:
    """Writes a trained policy as an ONNX model."""
    from coagent_rllib.learning.policy.export import export_onnx
    from coagent_rllib.learning.policy.trained import CoagentPolicy

    with stdout_diverted():
        file = out or run / "policy.onnx"
        result = {**export_onnx(CoagentPolicy.load(run), file), "out": str(file)}
    report(result, as_json, lambda result, console: console.print(f"The model is {result['out']}"))
