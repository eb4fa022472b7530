"""The KKT back ends: a dense factorization, and a Riccati recursion for optimal control."""
