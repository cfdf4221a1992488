"""Results, states and checkpoints on disk."""
