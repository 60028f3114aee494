"""A law and its covariance as plain data and arrays. What is read back is checked against the problem."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from kpde.law import Block, Constant, Dictionary, Factor, Flux, Law, Part, Product, Term, Variance
from kpde.problem import Problem
from kpde.problem.expression import Expr, parse

_MAX_INDEX = 512
_MAX_INNER = 100
"""With `_MAX_INDEX`, far above what a learner makes: a few damaged bytes must not ask for gigabytes."""

Plain = dict[str, Any]
Arrays = Mapping[str, np.ndarray]


def require(condition: Any) -> None:
    """The reader turns any failure into one message, so this one needs none."""
    if not condition:
        raise ValueError


def stored_law(
    law: Law, covariance_root: np.ndarray, prefix: str = ""
) -> tuple[list[Plain], dict[str, np.ndarray]]:
    """An entry for each part, and the arrays, whose names begin with `prefix`."""
    arrays = {"theta": law.theta, "prior": law.prior, "factor": covariance_root}
    entries = []
    for k, part in enumerate(law.parts):
        block, entry = part.block, Plain(unknown=part.unknown)
        if isinstance(block, Flux):
            entry["flux"] = {"seconds": block.seconds, "firsts": block.firsts, "scale": block.scale}
            block = block.coefficient
        if isinstance(block, Product):
            entry["factors"] = [asdict(factor) for factor in block.factors]
            arrays[f"index_{k}"] = block.index
        elif isinstance(block, Dictionary):
            entry |= {"terms": list(map(str, block.terms)), "softness": list(map(_softness, block.terms))}
        elif isinstance(block, Term):
            entry |= {"shape": str(block.shape), "inner": block.inner, "softness": _softness(block.shape)}
        elif isinstance(block, Variance):
            entry["variance"] = asdict(block)
        else:
            entry["constant"] = True
        entries.append(entry)
    return entries, {prefix + name: array for name, array in arrays.items()}


def restored_law(
    entries: list[Plain], arrays: Arrays, problem: Problem, prefix: str = ""
) -> tuple[Law, np.ndarray]:
    """The law, and the square root of its covariance."""
    blocks = [_block(entry, arrays.get(f"{prefix}index_{k}"), problem) for k, entry in enumerate(entries)]
    law = Law(tuple(Part(e["unknown"], b, *np.zeros((2, b.size))) for e, b in zip(entries, blocks)))
    named = [part.unknown for part in law.parts if type(part.block) is Constant]
    require(sorted(named) == sorted(problem.constants))
    theta, prior, root = (arrays[prefix + name].astype(float) for name in ("theta", "prior", "factor"))
    require(theta.shape == prior.shape == root.shape[:-1] == law.theta.shape)
    require(np.isfinite(theta).all() and np.isfinite(root).all() and not np.isnan(prior).any())
    require(all(theta[place] >= 0 for place in law.variances))
    return law.with_prior(prior).with_theta(theta), root


def _block(entry: Plain, index: np.ndarray | None, problem: Problem) -> Block | Term | Constant:
    if "constant" in entry:
        return Constant()
    if kind := entry.get("variance"):
        require(not problem.why_no_process_noise)
        require(
            problem.orders[entry["unknown"]] > (0,)
            if kind["process"]
            else entry["unknown"] in problem.measured
        )
        return Variance(
            bool(kind["process"]), bool(kind["proportional"]), float(kind["least"]), bool(kind["calibrated"])
        )
    arguments = len(problem.unknowns[entry["unknown"]])
    if "shape" in entry:
        require(type(entry["inner"]) is int and 0 <= entry["inner"] <= _MAX_INNER)
        return Term(
            _formula(entry["shape"], entry.get("softness"), arguments, entry["inner"]), entry["inner"]
        )
    if index is None:
        widths = entry.get("softness") or [None] * len(entry["terms"])
        return Dictionary(
            tuple(_formula(*written, arguments) for written in zip(entry["terms"], widths, strict=True))
        )
    product = _product(entry["factors"], index, arguments)
    if "flux" not in entry:
        return product
    seconds = tuple(map(int, entry["flux"]["seconds"]))
    firsts = tuple((int(axis), int(first)) for axis, first in entry["flux"]["firsts"])
    scale = float(entry["flux"]["scale"])
    require(seconds and firsts and set(seconds).union(*firsts) <= set(range(arguments)) and scale > 0)
    return Flux(product, seconds, firsts, scale)


def _softness(tree: Expr) -> list[float]:
    """The width over which each sign turns, which the text does not show."""
    return [node.number for node in tree.walk() if (node.kind, node.name) == ("call", "sign")]


def _softened(node: Expr, widths: Iterator[float]) -> Expr:
    number = float(next(widths)) if (node.kind, node.name) == ("call", "sign") else node.number
    return Expr(node.kind, tuple(_softened(arg, widths) for arg in node.args), node.name, number)


def _formula(text: str, softness: list[float] | None, arguments: int, inner: int = 0) -> Expr:
    """Formats 1 and 2 kept no softness, and their signs are sharp."""
    tree = parse(text)
    allowed = {f"_{a}" for a in range(arguments)} | {f"_p{k + 1}" for k in range(inner)}
    require(set(tree.names()) <= allowed and all(node.kind != "unknown" for node in tree.walk()))
    if softness is None:
        return tree
    require(len(softness) == len(_softness(tree)) and all(0 <= width < np.inf for width in softness))
    return _softened(tree, iter(softness))


def _product(entries: list[Plain], index: np.ndarray, arguments: int) -> Product:
    factors = tuple(
        Factor(f["kind"], float(f["centre"]), float(f["scale"]), float(f["length"])) for f in entries
    )
    require(
        all(
            f.kind in ("power", "chebyshev", "fourier", "gaussian") and f.scale > 0 and f.length > 0
            for f in factors
        )
    )
    require(np.isfinite([(f.centre, f.scale) for f in factors]).all())
    require(index.shape[1:] == (arguments,) == (len(factors),))
    require(0 <= index.min() <= index.max() <= _MAX_INDEX)
    return Product(factors, index.astype(int))
