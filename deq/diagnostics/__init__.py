"""Measurements of a model's stability and of its gradients."""
