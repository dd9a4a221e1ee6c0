"""The analysis of gate sets with mid-circuit measurements, a third level, or families of gates."""
