"""Reads and checks plain values, names and Gymnasium spaces, whatever they describe."""
