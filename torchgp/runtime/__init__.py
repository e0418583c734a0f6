"""What the work runs on: devices, memory, ranks, progress and randomness."""
