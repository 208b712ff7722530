"""Choices that take more than one fit: L, K, the start, and cross-validation."""
