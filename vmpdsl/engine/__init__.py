"""Binds a compiled model to data, and runs the sweeps. Nothing here names a model."""
