"""The route for fields that evolve: a weak form for the quick answer, then multiple shooting."""
