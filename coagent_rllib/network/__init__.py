"""What a network is: its description, with no env and no weights."""
