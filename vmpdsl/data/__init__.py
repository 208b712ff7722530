"""Reading tables, and binding their columns to a model's names and plates."""
