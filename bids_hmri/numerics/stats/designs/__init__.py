"""Design matrices and contrasts: from a formula or a Stats Model, and back into words."""
