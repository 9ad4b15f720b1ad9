"""Training on Lightning, and the `deq-train` command."""
