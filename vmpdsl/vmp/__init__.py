"""Variational message passing as the paper gives it. Start with algorithm.py, which is its Algorithm 3."""
