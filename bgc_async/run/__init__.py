"""Writing a run: opening it, the main node's step, and the trainee."""
