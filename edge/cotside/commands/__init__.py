"""The commands that run on the box. Each imports its heavy parts only when it runs."""
