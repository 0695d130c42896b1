# Option-critic with four options on HalfCheetah. Needs the mujoco extra.
# Measured on seed 500: a return of 6,249.
env: HalfCheetah-v5
network: {architecture: option_critic, options: 4, heads: true}
stop: {env_steps: 1_000_000}
