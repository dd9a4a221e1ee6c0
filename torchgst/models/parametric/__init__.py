"""A model that a user writes."""
