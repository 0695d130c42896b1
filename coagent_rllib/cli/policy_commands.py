"""The commands that take a trained policy. Each imports what it needs only when it runs."""

from pathlib import Path
from typing import Annotated

import typer

from coagent_rllib.cli import results
from coagent_rllib.cli.console import report, stdout_diverted
from coagent_rllib.cli.endings import long_command
from coagent_rllib.cli.options import Episodes, Json, Name, Out, Run, Seed, Set, app
from coagent_rllib.errors import CoagentError
from coagent_rllib.experiment.files import catalogue
from coagent_rllib.experiment.runs.interrupts import ENDINGS
from coagent_rllib.own_files import free_name

EnvSet = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Overrides env_config.KEY, config.num_envs_per_env_runner, config.gym_env_vectorize_mode, or "
        "network.coagents.NAME.latency, .concurrency, .max_age or .simulated. Of an experiment, any key.",
    ),
]


@app.command()
def evaluate(
    run: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="A run, a checkpoint or a policy. An experiment is evaluated untrained."),
    ],
    episodes: Episodes = 100,
    seed: Seed = 0,
    greedy: Annotated[bool, typer.Option("--greedy", help="Takes each coagent's most likely output.")] = False,
    video: Annotated[Path | None, typer.Option(metavar="[FILE.gif]", help="Also records an episode.")] = None,
    max_steps: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Cuts an episode. [default: the env's limit, or 10,000]")
    ] = None,
    hz: Annotated[
        float | None,
        typer.Option("--hz", metavar="RATE", help="Plays on a real clock, at that many env steps a second."),
    ] = None,
    overrides: EnvSet = None,
    as_json: Json = False,
    deliver: Annotated[
        str | None, typer.Option(metavar="WHEN", help="With --hz: an output shows at its 'latency', or on 'arrival'.")
    ] = None,
    record: Annotated[Path | None, typer.Option(metavar="FILE.mcap", help="With --hz: records every tick.")] = None,
) -> None:
    """Runs a policy, without Ray."""
    from coagent_rllib.experiment.runs import evaluation
    from coagent_rllib.experiment.runs.opening import open_policy

    clock = {key: value for key, value in (("deliver", deliver), ("record", record)) if value is not None}
    if clock and hz is None:
        raise CoagentError(f"--{next(iter(clock))} is for the clock. Give its rate too, as in --hz 50.")
    with long_command(ENDINGS):
        policy, env = open_policy(run, overrides or ())
        result = evaluation.evaluate(policy, episodes, seed, greedy, env, max_steps, hz, **clock)
        if video is not None:
            result["video"] = str(free_name(video if video.name else (run if run.is_dir() else Path()) / "episode.gif"))
            evaluation.record(policy, Path(result["video"]), seed, greedy, env)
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
    """Draws a network and, for a run, what its coagents do. Or it draws a recording of the clock."""
    from coagent_rllib.analysis.inspection.clock_run import inspect_recording, is_recording

    if is_recording(Path(experiment)):
        if episodes is not None or seed is not None or overrides:
            raise CoagentError("a recording is drawn as it is. Remove --episodes, --seed and --set.")
        return report(inspect_recording(Path(experiment), out), as_json, results.recording)

    from contextlib import closing

    from coagent_rllib.analysis.inspection import inspect_network, inspect_policy
    from coagent_rllib.cli.inspection import show
    from coagent_rllib.experiment.files.experiment import Experiment
    from coagent_rllib.experiment.runs.folders import RUNS
    from coagent_rllib.experiment.runs.latency_override import retimed
    from coagent_rllib.experiment.runs.trained_env import TrainedEnv
    from coagent_rllib.experiment.runs.trainers import plan
    from coagent_rllib.policy.trained import CoagentPolicy

    with stdout_diverted():
        if catalogue.holds_policy(experiment):
            policy = CoagentPolicy.load(experiment)
            out = out or Path(experiment) / "inspect"
            policy, overrides = retimed(policy, overrides or ())
            trained = TrainedEnv.of(policy, overrides)
            policy = trained.fitted(policy) if overrides else policy
            with closing(trained.one()) as env:
                result = inspect_policy(policy, env, out, episodes=episodes or 20, seed=seed or 0)
        else:
            loaded = Experiment.load(experiment, overrides or ())
            if (episodes, seed) != (None, None):
                raise CoagentError("--episodes and --seed need a trained run. Remove them, or give a run folder.")
            result = inspect_network(loaded.wiring, plan(loaded).models, out or RUNS / f"{loaded.name}-inspect")
    report(result, as_json, show)


@app.command()
def export(
    run: Run,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="[default: DIR/policy.onnx]")] = None,
    as_json: Json = False,
) -> None:
    """Writes a trained policy as an ONNX model."""
    from coagent_rllib.policy.export import export_onnx
    from coagent_rllib.policy.trained import CoagentPolicy

    with stdout_diverted():
        file = free_name(out or run / "policy.onnx")
        result = {**export_onnx(CoagentPolicy.load(run), file), "out": str(file)}
    report(result, as_json, lambda result, console: console.print(f"The model is {result['out']}"))
