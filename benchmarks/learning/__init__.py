"""What is learned, and in how many env steps."""
