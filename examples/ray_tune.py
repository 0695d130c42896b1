"""Search a network's shape and one coagent's learning rate with Ray Tune, and load the best policy."""

from pathlib import Path

from ray import tune

from coagent_rllib import CoagentPolicy
from coagent_rllib.rllib import CoagentPPOConfig, start_local_ray


def main(steps=30_000, trials=4, out=Path("runs/tune")):
    start_local_ray()
    config = (
        CoagentPPOConfig()
        .environment("CartPole-v1")
        # A network that is given as a mapping may hold search spaces.
        .coagents(network={"architecture": "option_critic", "options": tune.choice([2, 4, 8])})
        .rl_module(algorithm_config_overrides_per_module={"option": {"lr": tune.loguniform(1e-4, 1e-2)}})
    )
    results = tune.Tuner(
        "CoagentPPO",  # not "PPO", which knows no network
        param_space=config,
        tune_config=tune.TuneConfig(metric="env_runners/episode_return_mean", mode="max", num_samples=trials),
        run_config=tune.RunConfig(
            storage_path=str(out.absolute()),
            stop={"num_env_steps_sampled_lifetime": steps},
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=True),
            verbose=0,
        ),
    ).fit()
    best = results.get_best_result()
    print(f"Best: {best.config['network']}, with a return of {best.metrics['env_runners']['episode_return_mean']:.0f}")
    return CoagentPolicy.load(best.checkpoint.path)


if __name__ == "__main__":
    main()
