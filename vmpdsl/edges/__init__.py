"""Edges of a factor graph with data: how a fragment reads its arguments' expectations and writes to them.

An edge hides plates, slices and known multipliers, so that a fragment is only its formulas.
"""
