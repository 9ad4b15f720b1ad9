"""A regular package, so that the `benchmarks` that old pyarrow wheels install does not hide it."""
