"""Takes data in any form, and gives each of a table's columns its part in a model."""
