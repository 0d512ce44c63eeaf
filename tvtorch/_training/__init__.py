"""Data synthesis and the training loop."""
