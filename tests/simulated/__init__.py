"""A simulated GPU: `cuda:0` exists, and computes on the CPU. `docs/contributing.md` has its limits."""
