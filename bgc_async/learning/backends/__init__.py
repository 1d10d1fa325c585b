"""What computes a unit: the built-in network, a gradient function, or a PyTorch module."""
