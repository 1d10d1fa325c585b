"""Starting workers: local processes, remote hosts by key, or a Dask cluster."""
