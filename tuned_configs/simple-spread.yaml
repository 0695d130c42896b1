# Three movers with one policy cover three landmarks. Needs the mpe extra.
# Measured on seeds 500 to 504: 5 of 5 meet the goal, after 45,000 to 55,000 env steps.
env: pettingzoo/mpe2.simple_spread_v4
network:
  coagents:
    first: {inputs: [sight0], policy: mover}
    second: {inputs: [sight1], policy: mover}
    third: {inputs: [sight2], policy: mover}
  action: {agent_0: first, agent_1: second, agent_2: third}
  views: {sight0: {key: agent_0}, sight1: {key: agent_1}, sight2: {key: agent_2}}
stop: {return: -19, env_steps: 300_000}
