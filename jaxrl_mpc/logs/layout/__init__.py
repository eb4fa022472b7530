"""Working out from a table's first rows which column holds what."""
