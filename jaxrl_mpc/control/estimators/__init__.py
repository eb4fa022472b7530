"""State estimators, one to a file."""
