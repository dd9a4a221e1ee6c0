"""Gate sets with mid-circuit measurements, a third level, or gates that take an angle."""
