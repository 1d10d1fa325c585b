"""Models whose gradients honest workers compute alike to the bit, and their optimisers."""
