"""What only the command line needs of RLlib."""
