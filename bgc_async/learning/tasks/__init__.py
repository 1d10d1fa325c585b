"""Units that are more than one gradient."""
