"""The loss of a gate set on data, with its first and second derivatives."""
