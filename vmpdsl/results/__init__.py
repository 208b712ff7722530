"""A fit as a value: its record, how that is computed, and the views that users read."""
