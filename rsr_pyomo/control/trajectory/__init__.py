"""The best trajectory of the inputs, such as a batch recipe."""
