"""Writing a run: opening it, the main node's step, and the training state."""
