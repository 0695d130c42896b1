# Two foragers must load each food together. Needs the teams extra.
# Measured on seeds 900 to 904: a return of 0.988 ± 0.003, and at least 0.97 on each.
env: lbforaging:Foraging-8x8-2p-2f-coop-v3
network: {architecture: team, reward: sum, shared: true, ids: true, masks: false}
stop: {env_steps: 995_000}
