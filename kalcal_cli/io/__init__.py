"""All that touches a file format."""
