"""Which workers are there, and whom to wait for."""
