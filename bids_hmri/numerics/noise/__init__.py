"""This package measures the noise of images, removes it, and tells artefacts from it."""
