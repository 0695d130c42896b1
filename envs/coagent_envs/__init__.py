"""Small Gymnasium envs with known answers."""
