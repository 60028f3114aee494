"""What is learned: the terms of each unknown function, and the named constants."""

from kpde.law.blocks import Block, Constant, Dictionary, Flux, Product, Term, Variance
from kpde.law.effects import Effects
from kpde.law.factors import Factor
from kpde.law.law import Law, Part, constant_parts

__all__ = [
    "Block",
    "Constant",
    "Dictionary",
    "Effects",
    "Factor",
    "Flux",
    "Law",
    "Part",
    "Product",
    "Term",
    "Variance",
    "constant_parts",
]
