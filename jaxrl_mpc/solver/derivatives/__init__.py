"""A solution's derivatives through its KKT conditions, and their checks."""
