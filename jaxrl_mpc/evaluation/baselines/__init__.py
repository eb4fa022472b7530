"""The field's usual answers to a wrong model, one to a file."""
