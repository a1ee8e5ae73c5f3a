"""The output folder: names, sidecars, metrics, the atomic store, and reading them back."""
