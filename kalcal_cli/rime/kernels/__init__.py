"""The operator's compiled loops, and the tables that drive them."""
