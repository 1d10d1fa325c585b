"""What is trained: the options, and the prepared data and model."""
