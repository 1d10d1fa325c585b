"""The built-in models, which give the same bits on every CPU."""
