"""The pieces of the model: mixing distributions, error models and the dispersion matrix."""
