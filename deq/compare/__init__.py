"""Runs side by side: reading them, grouping them over seeds, and the table and the plot."""
