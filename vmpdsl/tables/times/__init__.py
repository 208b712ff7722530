"""Times as people write them, as numbers, and back."""
