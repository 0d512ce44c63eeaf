"""The linear solves of the loop, one to a file."""
