"""Readers of labelled images, a file a format."""
