"""The terms that a law may have, their one prior, and the choice among them on any regression."""
