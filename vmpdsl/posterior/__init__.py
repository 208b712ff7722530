"""From the final q to functions, scores and parameters, with their intervals."""
