"""The regions of a head, and the regional tables, which are measured on the native maps."""
