"""A run around the filter: its set-up, its journal and checkpoints, and its output."""
