"""What the entry points share: arrays in and out, checks, statistics and tiles."""
