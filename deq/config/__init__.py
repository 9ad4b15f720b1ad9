"""The settings of a run: their schema, the recipes, and the model that they describe."""
