"""Training in several processes, under PyTorch's wrappers or without one."""
