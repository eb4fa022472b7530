"""The KKT back ends: dense, and stage-wise by a Riccati recursion."""
