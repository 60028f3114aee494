"""What a route of the fit may put into its warnings and notes."""

UNSOLVED = "No equation was found whose solutions follow the data."
"""For a route whose states follow the data under a loose penalty, and do not solve its law."""
