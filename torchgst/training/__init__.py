"""Run directories: a fit with its options, checkpoints, logs and report, on one process or many."""
