"""What sympy derives and prints. It is imported only when a spec or a command needs it.

Expressions are built from our own syntax tree, on symbols with no user text in their names.
"""
