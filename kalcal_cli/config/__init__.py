"""The config: its schema, its units and its loader."""
