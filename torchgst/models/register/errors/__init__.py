"""Small errors around an estimate: their coordinates and priors, and which of them the circuits can see."""
