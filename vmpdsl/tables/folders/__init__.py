"""A folder of Parquet files as one table: which files count, what their paths say, and one schema for them all."""
