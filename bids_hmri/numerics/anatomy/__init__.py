"""This package finds the brain in an image: its pose, its tissues, and its warp to a template."""
