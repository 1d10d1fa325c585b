"""What a run stores: its folder, its hash-chained log, and what the log has settled."""
