"""Models that are larger than the estimate by a few numbers: drift, context and leakage."""
