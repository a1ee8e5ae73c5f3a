"""Measuring the noise of images, removing it, and telling artefacts from it."""
