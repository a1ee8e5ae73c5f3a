"""NIfTI images, input scans and templates."""
