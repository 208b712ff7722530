"""The `vmpdsl` command."""
