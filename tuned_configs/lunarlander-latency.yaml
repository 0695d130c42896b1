# A slow coagent sees where the lander is, 240 ms late. A fast one feels only its tilt and its legs. Needs Box2D.
# Measured on seeds 500 and 501: a return of 234 ± 1.
env: LunarLander-v3
network:
  views: {gyro: {indices: [4, 5, 6, 7]}}
  coagents:
    plan: {inputs: [obs, plan@prev], output: {kind: multi_discrete, sizes: [5, 5, 3]}, latency: 12}
    act: {inputs: [gyro, plan], model: {hidden: [32, 32]}}
  action: act
stop: {env_steps: 3_000_000}
