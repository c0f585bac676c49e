"""How a step is taken under each of PyTorch's wrappers."""
