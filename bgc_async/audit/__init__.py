"""Reading a run: its verifier and its report."""
