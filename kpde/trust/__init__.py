"""What is checked after a fit or a solve, and the text of each warning."""
