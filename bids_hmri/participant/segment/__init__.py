"""The segmentation, or the user's own tissue maps."""
