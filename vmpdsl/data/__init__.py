"""Reading tables, binding their columns to plates, and spline bases."""
