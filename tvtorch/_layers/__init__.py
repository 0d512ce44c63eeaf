"""What the layers share: learned parameters, and the weights file."""
