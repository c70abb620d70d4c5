"""The compiled loops, and the tables that drive them."""
