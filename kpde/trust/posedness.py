"""What a solver says of a problem that no resolution would cure."""

NO_SOLUTION = (
    "The problem has no solution: the forcing and the conditions contradict each other, as at a resonance "
    "or when a source has no way out. The result is a compromise between them. Check the conditions."
)
MANY_SOLUTIONS = (
    "The problem has many solutions, as far as rounding can tell, and the result is only one of them: the "
    "conditions leave a shape, such as a constant, free to be added. Let a condition fix the value somewhere."
)
NONE_FOUND = (
    "No solution was found, at any resolution that was tried. The equation may have none for these inputs, "
    "or one with a layer too thin to find. Try a weaker forcing."
)
RUNS_AWAY = (
    "The problem is ill posed: the finer a ripple, the faster it grows, as in heat flow run backwards. "
    "Check the sign of the highest derivative."
)


def surplus(axis: str, given: int, needed: int) -> str:
    return (
        f"The problem has {given} conditions along {axis} where its derivatives can meet {needed}, and they "
        "contradict each other. The result is a compromise between them. Remove a condition."
    )


def outflow(axis: str, position: float) -> str:
    return (
        f"The problem is ill posed: the solution flows out at {axis} = {position:g}, and cannot meet all of "
        "the conditions there. Give a condition where it flows in."
    )
