"""One adapter for each wrapper, which knows how a step is taken under it."""
