"""The optimisers that the `optimizer` setting can name."""
