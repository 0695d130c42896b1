format_version: 2
env: coagent_envs/Dispatch-v0
env_config: {machines: 2, shift: 30}
wrappers: [{TimeLimit: {max_episode_steps: 15}}]
network:
  coagents:
    gate: {inputs: [obs], output: 2, model: {kind: linear, prior: [0.7, 0.3]}}
    option: {inputs: [obs], output: 3, execute: {when: gate}, execute_first: true, execution_budget: 0.2, model: linear}
    cells: {inputs: [option], output: 2, units: 3, model: tabular}
    machine_0:
      inputs: [obs, option, cells]
      execute: {flag: {info: [machine_0, acts]}}
      mask: {info: [machine_0, action_mask]}
      model: {kind: mlp, hidden: [4], heads: option}
    machine_1:
      inputs: [obs]
      execute: {flag: {info: [machine_1, acts]}}
      mask: {info: [machine_1, action_mask]}
      model: linear
  action: {machine_0: machine_0, machine_1: machine_1}
  duration: {info: elapsed}
seed: 1
stop: {env_steps: 1000}
config:
  lr: 5e-2
  critic: local
  critic_model: linear
  num_envs_per_env_runner: 4
  train_batch_size_per_learner: 250
  minibatch_size: 125
search:
  space: {config.lr: {loguniform: [1e-3, 1e-1]}}
  samples: 2
