"""The bases in which unknown functions are written."""
