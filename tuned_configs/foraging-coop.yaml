# Two foragers must load each food together. Needs the teams extra.
# Measured on seed 900: a return of 0.992.
env: lbforaging:Foraging-8x8-2p-2f-coop-v3
network: {architecture: team, reward: sum, shared: true, ids: true, masks: false}
stop: {env_steps: 995_000}
