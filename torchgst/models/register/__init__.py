"""Channels on a whole register, as Kraus operators."""
