"""Update rules, one to a file, and the pieces that they are composed of."""
