"""Arrays in, arrays out. Nothing here knows a path or a setting."""
