"""What takes many runs or episodes: searches, comparisons and gradient checks."""
