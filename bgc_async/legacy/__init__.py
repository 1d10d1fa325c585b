"""All that only runs of an older format need. The rest of the package enters by `rules.py`."""
