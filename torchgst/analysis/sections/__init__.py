"""The results of an analysis, as typed records that can render themselves."""
