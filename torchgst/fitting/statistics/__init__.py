"""What the data say about a finished fit: determined parameters, linearised errors and resamples."""
