"""Checkpoints: the format, atomic files, loading, and the official MDEQ weights."""
