"""Pictures and pages. matplotlib is imported only when one is asked for."""
