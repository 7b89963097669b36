"""The weak forms, which define the method. The compiled kernels are tested against them."""

from typing import Any

from skfem import BilinearForm, LinearForm
from skfem.helpers import dot, grad


@BilinearForm
def diffusion(u: Any, v: Any, p: Any) -> Any:
    return p.D * dot(grad(u), grad(v))


@BilinearForm
def mass(u: Any, v: Any, p: Any) -> Any:
    return p.c * u * v


@LinearForm
def load(v: Any, _: Any) -> Any:
    """Over triangles, the lumped mass. Over facets, the lumped weights of the fence term."""
    return v
