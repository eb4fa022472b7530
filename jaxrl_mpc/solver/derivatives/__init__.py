"""The derivatives of a solution, from its KKT conditions, and the tools that check them."""
