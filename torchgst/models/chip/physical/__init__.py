"""A chip in seconds and hertz: a few named parameters, from which its channels follow."""
