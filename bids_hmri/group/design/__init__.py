"""Who enters a model, with which covariates, and what the model asks."""
