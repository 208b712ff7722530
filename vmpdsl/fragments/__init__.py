"""One file for each fragment, and the registry that finds them."""
