"""What to minimize, and how to judge the result."""
