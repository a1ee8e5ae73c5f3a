"""What sidecars say of how their images were made, and whether the scans of a set agree in it."""
