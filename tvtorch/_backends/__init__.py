"""The fused forms of the loop's steps. `choice` says when they serve."""
