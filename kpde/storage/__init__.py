"""The formats of saved models, and their migrations."""
