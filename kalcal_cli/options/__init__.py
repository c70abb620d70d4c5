"""What the sections of a config and the options of terms are built from."""
