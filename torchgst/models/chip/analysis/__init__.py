"""The analysis of a chip: its linear estimate, its figures and its findings."""
