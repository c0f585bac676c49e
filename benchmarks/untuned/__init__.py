"""Our mini-batch methods at their defaults, beside peers whose rates were swept."""
