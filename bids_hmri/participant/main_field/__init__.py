"""The main field, from the echoes' phase or from a B0 map, and the dephasing that it causes."""
