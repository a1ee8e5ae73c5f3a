"""Signal models and estimators, from arrays to arrays. Units are seconds, radians and 1/s."""
