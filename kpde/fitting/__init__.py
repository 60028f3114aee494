"""From pairs to a fitted law. `pipeline.py` is the page to read first."""
