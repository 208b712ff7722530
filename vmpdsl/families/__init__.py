"""Exponential families: natural parameters, expectations and entropy.

Copies of a variable lie on the last axis of every array.
"""
