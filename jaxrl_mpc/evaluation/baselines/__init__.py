"""Classical RTO methods for plant–model mismatch, one to a file."""
