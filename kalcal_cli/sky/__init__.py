"""Sky models: reading, writing, grouping into directions, and prediction."""
