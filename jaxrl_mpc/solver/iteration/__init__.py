"""The interior-point iteration, which sees a problem only as a `Program`."""
