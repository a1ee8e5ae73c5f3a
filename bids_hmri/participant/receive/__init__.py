"""The receive field: choosing its correction, and estimating it."""
