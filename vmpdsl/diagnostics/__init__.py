"""What a reader of a fit should be told: warnings, and notes on how to read it."""
