# One policy on HalfCheetah. Needs the mujoco extra.
# Measured on seeds 500 to 504: a return of 4,915 ± 779. One of them ends at 1,860.
env: HalfCheetah-v5
network: {coagents: {act: {inputs: [obs]}}, action: act}
stop: {env_steps: 1_000_000}
