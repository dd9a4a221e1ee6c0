"""What a running fit needs around it: a device, memory, other processes and checkpoints."""
