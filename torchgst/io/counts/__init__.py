"""Reading and writing measured counts."""
