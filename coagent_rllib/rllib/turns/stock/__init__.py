"""What ExecutionMaskCallback adds to RLlib's own runner and learner, so that they give the paper's update.

On a runner, `turn_notes` notes the facts of each turn and `action_masks` keeps the draws legal. On the learner,
`credit` turns those facts into a loss mask and advantages, and `losses` keeps what was not executed out of the
gradient.
"""
