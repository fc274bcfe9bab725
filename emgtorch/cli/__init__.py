"""The `emgtorch` command."""
