"""From the final q to what users read: orthogonalized terms, tables and files."""
