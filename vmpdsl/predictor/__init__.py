"""The predictor η = Σ weight × function(argument), and its sums over rows."""
