"""`preset: auto`, which chooses the learning settings that a user left out."""
