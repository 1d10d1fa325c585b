"""The main node: opening a run, one verified step, and the checks on itself."""
