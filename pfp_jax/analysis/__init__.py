"""What is read off a density."""
