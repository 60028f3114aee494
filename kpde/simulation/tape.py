"""From a system's graph to the tape that the compiled code interprets."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import chain

import numpy as np

from kpde.law import Law
from kpde.problem import Problem
from kpde.simulation import layout
from kpde.simulation.graph import NUMBER, Node, ancestry, symbols_in
from kpde.simulation.system import SPAN, TIME, Amount, Derivative, Parameter, Peak, SemiExplicitSystem
from kpde.simulation.terms import form_of


@dataclass(frozen=True, eq=False)
class Program:
    """A law on tape, with the names of what it reads and writes.

    Attributes:
        parameters: Their number. See the system.
        unknowns: The field and the derivative that each unknown is.
        signals: The name of each input, and whether it is delayed.
        amounts: The names of the values that events are given.
        fields: The first outputs. The `arguments` follow: a function's name and their number, for each call.
        kinked: Whether a sign is solved as a steep tanh.
        linear: Whether it is the filter of a linear system, and so exact.
    """

    tape: layout.Tape
    parameters: int
    unknowns: Sequence[Derivative]
    signals: Sequence[tuple[str, bool]]
    amounts: Sequence[str]
    fields: Sequence[str]
    arguments: Sequence[tuple[str, int]]
    kinked: bool
    linear: bool

    @property
    def outputs(self) -> int:
        return len(self.fields) + sum(count for _, count in self.arguments)


@dataclass(frozen=True)
class _Request:
    """Equal for all laws that differ only in their numbers."""

    form: tuple
    fields: tuple[str, ...]
    nudged: tuple[str, ...]
    kind: type[SemiExplicitSystem]
    problem: Problem = field(compare=False)
    law: Law = field(compare=False)


def program_for(
    problem: Problem,
    law: Law,
    fields: Sequence[str] | None = None,
    nudged: Sequence[str] = (),
    kind: type[SemiExplicitSystem] = SemiExplicitSystem,
) -> Program:
    """For a law without effects. It gives these `fields`, or else all fields and the functions' arguments.

    Each field that is `nudged` needs the signals `target_of` and `gain_of` its name.
    The `kind` of system may be a filter.
    """
    statement = problem.relations, problem.events, tuple(problem.axes), tuple(problem.solution)
    noises = tuple(problem.noise.items()), tuple((problem.process_noise or {}).items()), problem.hidden
    parts = tuple((part.unknown, form_of(part.block)) for part in law.parts)
    form = statement, tuple(problem.forcing), noises, parts
    return _recorded(_Request(form, tuple(fields or ()), tuple(nudged), kind, problem, law))


@lru_cache(maxsize=64)
def _recorded(request: _Request) -> Program:
    problem = request.problem
    system = request.kind(problem, request.law, request.nudged)
    names = request.fields or tuple(system.outputs)
    calls = [] if request.fields else system.arguments
    fields = [system.fields[name] for name in names]
    arguments = [node for _, nodes in calls for node in nodes]
    parameters, amounts = system.parameters, system.amounts

    used = symbols_in([*system.rates, *system.conditions, *fields, *arguments, *chain(*system.events)])
    others = [s.key for s in used if isinstance(s.key, Derivative) and s not in system.unknowns]
    inputs = [key for key in others if key.name not in problem.solution]
    delayed = [key for key in others if key.name in problem.solution]
    signals = list(dict.fromkeys((key.name, bool(key.lag)) for key in inputs))
    unknowns = [node.key for node in system.unknowns if isinstance(node.key, Derivative)]
    recorder = _Recorder(system, unknowns, [*inputs, *delayed], parameters, amounts)

    def lookup(key: Derivative, source: int, order: int) -> list[int]:
        place = system.parameter_of(key.lag)
        return [source, order, recorder.constant(system.lag(key.lag)), 0 if place is None else place + 1]

    input_rows = [lookup(key, signals.index((key.name, bool(key.lag))), key.order) for key in inputs]
    delayed_rows = [lookup(key, unknowns.index(key._replace(lag=None)), key.order) for key in delayed]
    functions = [(system.rates, []), (system.conditions, []), (fields, arguments)]
    for differentiated, plain in [*functions, *((after, []) for after in system.events)]:
        recorder.record(differentiated, plain)
    tape = layout.Tape(
        *recorder.arrays(),
        np.array(input_rows, np.int64).reshape(-1, 4),
        np.array(delayed_rows, np.int64).reshape(-1, 4),
        np.array(system.steady, np.int64),
        system.states,
        len(unknowns),
        recorder.first_peak,
        recorder.first_parameter,
        recorder.first_parameter + parameters,
        any(symbol.key == TIME for symbol in symbols_in(system.rates)),
    )
    calls_made = [(name, len(nodes)) for name, nodes in calls]
    return Program(
        tape, parameters, unknowns, signals, amounts, names, calls_made, system.kinked, system.linear
    )


class _Recorder:
    """Gives each node a register. What depends on the parameters alone is computed once, in the setup."""

    def __init__(
        self,
        system: SemiExplicitSystem,
        unknowns: Sequence[Derivative],
        lookups: Sequence[Derivative],
        parameters: int,
        amounts: Sequence[str],
    ) -> None:
        self._graph, sources = system.graph, [*unknowns, *lookups]
        self._sources = {key: row for row, key in enumerate(sources)}
        self.first_peak = layout.FIRST_SOURCE + len(sources)
        self.first_parameter = self.first_peak + len(unknowns)
        fixed = [SPAN, *map(Parameter, range(parameters))]
        keys = [TIME, SPAN, *sources, *map(Peak, unknowns), *fixed[1:], *map(Amount, amounts)]
        self._registers = {self._graph.symbol(key): register for register, key in enumerate(keys)}
        self._fixed = {self._graph.symbol(key) for key in fixed}
        self._setup: list[Node] = []
        self._code: list[Node] = []
        self._sections: list[list[int]] = []
        self._results: list[int] = []
        self._by_source: list[tuple[int, int, int]] = []
        self._by_parameter: list[tuple[int, int, int]] = []

    def constant(self, node: Node) -> int:
        """The register of a node that the setup computes."""
        self._scheduled([node])
        return self._registers[node]

    def _scheduled(self, roots: Sequence[Node]) -> list[Node]:
        """The instructions that these roots need, beside those of the setup."""
        varying = []
        for node in ancestry(roots):
            self._registers.setdefault(node, len(self._registers))
            if node.operation == NUMBER:
                self._fixed.add(node)
            elif node.args and node not in self._fixed:
                if all(arg in self._fixed for arg in node.args):
                    self._fixed.add(node)
                    self._setup.append(node)
                else:
                    varying.append(node)
        return varying

    def record(self, differentiated: Sequence[Node], plain: Sequence[Node]) -> None:
        """The next function, whose results are these nodes. Only the first kind get derivatives."""
        by_source, by_parameter = [], []
        for row, result in enumerate(differentiated):
            for symbol, slope in self._graph.gradient(result).items():
                if isinstance(symbol.key, Derivative):
                    by_source.append((row, self._sources[symbol.key], slope))
                elif isinstance(symbol.key, Parameter):
                    by_parameter.append((row, symbol.key.place + 1, slope))
        values = self._scheduled([*differentiated, *plain])
        computed = set(values)
        slopes = self._scheduled([slope for *_, slope in (*by_source, *by_parameter)])

        section = [len(self._code), len(self._code) + len(values)]
        self._code += [*values, *(node for node in slopes if node not in computed)]
        section += [len(self._code), len(self._results)]
        self._results += [self._registers[node] for node in (*differentiated, *plain)]
        section += [len(self._results)]
        for table, entries in ((self._by_source, by_source), (self._by_parameter, by_parameter)):
            section += [len(table), len(table) + len(entries)]
            table += [(row, place, self._registers[slope]) for row, place, slope in entries]
        self._sections.append(section)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The first six fields of a `Tape`."""
        registers, nodes = self._registers, [*self._code, *self._setup]
        code = [(n.operation, registers[n], registers[n.args[0]], registers[n.args[-1]]) for n in nodes]
        setup = [len(self._code), len(nodes), len(nodes), 0, 0, 0, 0, 0, 0]
        return (
            np.array(code, np.uint32).reshape(-1, 4),
            np.array([setup, *self._sections], np.int64),
            np.array(self._results, np.uint32),
            np.array(self._by_source, np.uint32).reshape(-1, 3),
            np.array(self._by_parameter, np.uint32).reshape(-1, 3),
            np.array([node.key if node.operation == NUMBER else 0.0 for node in registers], float),
        )
