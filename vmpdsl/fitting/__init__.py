"""A whole fit, from data to results: choosing L and K, starts, partitions and checkpoints."""
