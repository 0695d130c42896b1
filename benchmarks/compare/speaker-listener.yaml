# The speaker talks on every fifth step.
env: pettingzoo/mpe2.simple_speaker_listener_v4
network:
  coagents:
    speak: {inputs: [goal], execute: {every: 5}}
    move: {inputs: [surroundings]}
  action: {speaker_0: speak, listener_0: move}
  views: {goal: {key: speaker_0}, surroundings: {key: listener_0}}
stop: {env_steps: 30_000}
seed: 100
config: {num_envs_per_env_runner: 32}
search: {space: {config.lr: [5e-4, 2e-3, 8e-3, 3.2e-2, 0.128]}}
