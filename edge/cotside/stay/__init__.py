"""Who is in the bed, their limits and their alarms."""
