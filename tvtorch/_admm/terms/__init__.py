"""The terms of the loop."""
