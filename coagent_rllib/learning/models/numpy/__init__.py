"""Layers in NumPy, with their gradients in closed form. At small sizes they outrun torch."""
