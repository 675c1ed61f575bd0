"""From patch colours to vital signs."""
