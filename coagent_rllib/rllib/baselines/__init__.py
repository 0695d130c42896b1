"""Trains the stock baselines of `coagent compare`: IPPO and MAPPO on RLlib's own PPO.

They take the experiment's settings in these terms, and a warning names each one that they do not get.

- `gamma` and `lambda_` stay the same for each env step. In `ippo-async` they count an agent's decisions.
- Batch sizes and schedules are converted from env steps to turns, or to decisions at a random team's rate. RLlib adds a
  masked row for each episode, and repeats the rows of a policy that has fewer than the others.
- `optimism` applies to each policy's own advantages, and `clip_rewards` to the env's reward before execution costs.
- The critic predicts returns in units of their running spread, as ours does. One `optimizer`, `lr` and `grad_clip`
  serve a policy and its critic. Of `_critic`'s overrides, only `vf_loss_coeff` and `vf_clip_param` hold.
- Models are RLlib's MLPs, with `fcnet_hiddens` and `fcnet_activation`. A recurrent coagent gets RLlib's LSTM, with
  another for the critic. Its state advances on every turn. In `ippo-async` it advances only when the coagent executes.
- `normalize_observations` becomes `MeanStdFilter`. Under `async`, parallel envs have a process each, but step in turn.
- PPO's loss settings, `num_epochs`, `batch_mode`, `shuffle_batch_per_epoch`, `policies_to_train`, per-module overrides
  and the numbers of runners and envs are the same. With a baseline as `algorithm`, other settings are refused.

They obey masks, and serve at most 256 agents. A run saves a policy, except in two cases that get a warning: an LSTM
that advances while its coagent holds, and under `ippo-async` a population that holds behind a filter.
"""

from coagent_rllib.stored_names import former_names

__getattr__ = former_names("rllib.baselines.trainer", "BaselineEnv BaselineLearner CentralCritic _filters")
