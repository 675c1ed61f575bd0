"""What to train on and what to minimize, one module a recipe."""
