"""The benchmarks of `scripts/gpu`. On the CPU they run at a small size, which measures nothing."""
