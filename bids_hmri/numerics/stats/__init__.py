"""Design, noise model, GLM and inference, from arrays to arrays."""
