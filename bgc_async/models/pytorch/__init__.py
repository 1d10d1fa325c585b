"""All that imports PyTorch. Nothing loads it until a module is trained."""
