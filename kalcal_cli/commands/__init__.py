"""What each command does. `cli` only reads their options."""
