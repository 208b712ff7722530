"""The text of a model: its parser, syntax tree, spans and diagnostics."""
