"""A model's derivation, worked out by sympy and printed. It is imported only when asked for.

Expressions are built from our own syntax tree, on symbols with no user text in their names.
"""
