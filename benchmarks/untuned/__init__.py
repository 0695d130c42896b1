"""What `preset: auto` earns with no tuning."""
