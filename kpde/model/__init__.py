"""What a model knows, and its predictions."""
