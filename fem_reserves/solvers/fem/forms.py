"""The weak forms, which define the method. The compiled kernels are tested against them."""

from typing import Any

from skfem import BilinearForm, LinearForm
from skfem.helpers import dot, grad, mul


@BilinearForm
def diffusion(u: Any, v: Any, p: Any) -> Any:
    return p.D * dot(grad(u), grad(v))


@BilinearForm
def mass(u: Any, v: Any, p: Any) -> Any:
    return p.c * u * v


@BilinearForm
def current(u: Any, v: Any, p: Any) -> Any:
    """For quadratic elements. Linear ones fit the flux along each edge instead; see `fluxes`."""
    return -u * dot(p.V, grad(v))


@LinearForm
def taxis(v: Any, p: Any) -> Any:
    """Of animals that move at the speed χ in the direction q. Their density is averaged along each
    edge, and not over the triangle, which makes it a tensor W. A uniform density w gives w I."""
    return -p.chi * dot(mul(p.W, p.q), grad(v))


@BilinearForm
def taxis_tangent(o: Any, v: Any, p: Any) -> Any:
    """Its change with the other species' density o, where q changes by H ∇o."""
    return -p.chi * dot(mul(p.W, mul(p.H, grad(o))), grad(v))


@LinearForm
def load(v: Any, _: Any) -> Any:
    """Over triangles, the lumped mass. Over facets, the lumped weights of the fence term."""
    return v
