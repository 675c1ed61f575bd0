"""The commands that need the phantom or a reference."""
