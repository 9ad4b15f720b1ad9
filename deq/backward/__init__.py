"""Backward methods: one file for each, and the autograd Function that they share."""
