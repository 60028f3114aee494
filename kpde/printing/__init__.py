"""A learned equation for people: as text, and as curves to plot."""
