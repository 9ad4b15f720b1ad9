"""A simulated GPU: `cuda:0` exists, and computes on the CPU. docs/gpus.md has its limits."""
