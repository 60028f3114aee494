"""Kernels, held as finite bases of features: k(x, y) = Σₘ φₘ(x) φₘ(y).

A kernel on several axes is a product of one-axis kernels, so grids factorise axis by axis. Features are
the square root of the kernel matrix, which lets a nugget fall to 1e-26 where the matrix stops at 1e-14.
"""

from functools import lru_cache

from kpde.errors import InputError, suggest
from kpde.kernels.gaussian import GaussianBasis
from kpde.spaces.basis import Basis


def check_kernel(name: str, setting: str) -> None:
    """Raise `InputError` unless `name` is a kernel."""
    if name != "gaussian":
        from kpde.kernels.functions import KERNELS

        if name not in KERNELS:
            raise InputError(f"{setting}: no kernel is called '{name}'. {suggest(str(name), KERNELS)}")


@lru_cache(maxsize=128)
def kernel_basis(name: str, length: float) -> Basis:
    """The features of a kernel on the unit interval, by falling norm."""
    if name == "gaussian":
        return GaussianBasis(length)
    from kpde.kernels.autodiff import AutodiffBasis
    from kpde.kernels.functions import KERNELS

    return AutodiffBasis(KERNELS[name], length)
