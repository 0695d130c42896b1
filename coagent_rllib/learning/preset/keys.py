"""Which settings are the preset's business."""

AUTO, CLASSIC = "auto", "classic"
PRESETS = (AUTO, CLASSIC)
OVERRIDES = "algorithm_config_overrides_per_module"

CHOSEN = (
    *("gamma", "max_gamma", "lambda_", "lr", "optimizer", "max_kl", "clip_param", "use_kl_loss"),
    *("train_batch_size", "minibatch_size", "num_epochs", "reuse_batches", "batch_mode", "credit"),
    *("entropy_coeff", "novelty_bonus", "initial_log_std", "normalize_observations", "observation_limit"),
    "normalize_until",
    "bound_penalty",
)
# A file that sets any of these has learning settings of its own. The preset keeps the defaults of all but the first.
KEYS = (
    *(*CHOSEN, OVERRIDES, "lambda", "train_batch_size_per_learner", "rollout_fragment_length", "model_config"),
    *("critic", "critic_model", "critic_state", "vf_loss_coeff", "vf_clip_param", "kl_coeff", "kl_target", "optimism"),
    *("discount_weighting", "clip_rewards", "grad_clip", "grad_clip_by", "shuffle_batch_per_epoch"),
)
