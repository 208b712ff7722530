"""The drivers of a whole fit and of a prediction."""
