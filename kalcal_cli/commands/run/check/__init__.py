"""The written file, held against a sample of the data."""
