"""`protect` for training frameworks. Each module needs its own extra."""
