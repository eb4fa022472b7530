"""Reading each file format into a `Sheet`."""
