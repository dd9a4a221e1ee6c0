"""Gate sets, channels, circuits, counts, standard gates and noise."""
