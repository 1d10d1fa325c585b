"""The part that imports PyTorch."""
