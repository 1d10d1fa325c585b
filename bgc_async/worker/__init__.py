"""A worker: it holds its samples, and answers the main node's requests one at a time."""
