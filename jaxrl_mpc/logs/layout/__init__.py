"""Working out from a table's first rows what each column holds."""
