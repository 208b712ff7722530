"""From a schedule and a table to a factor graph with data, and what the training data settle for later rows."""
