"""What a solve returns, and its write-back to the graph's attributes."""
