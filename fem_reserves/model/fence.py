"""The fence law."""

from dataclasses import dataclass, replace
from typing import Any

from fem_reserves.model.course import Changing


@dataclass(frozen=True)
class Fence:
    """How one species crosses a reserve's edge.

    With traces w_R and w_O, `leaving` = D_R gamma_out w_R and `entering` = D_O gamma_in w_O.
    A fraction `survival` of each arrives. An `open` edge has no fence and no jump. The numbers
    that depend on time are also among its `changes`.
    """

    gamma_out: float = 5.0
    gamma_in: float = 0.0
    survival: float = 1.0
    open: bool = False
    changes: tuple[tuple[str, Changing], ...] = ()

    def at(self, time: float) -> "Fence":
        return replace(self, **{k: x.at(time) for k, x in self.changes}) if self.changes else self

    def speeds(self, reserve_diffusivity: Any, outside_diffusivity: Any) -> tuple[Any, Any]:
        """`leaving` per unit of w_R, and `entering` per unit of w_O."""
        return reserve_diffusivity * self.gamma_out, outside_diffusivity * self.gamma_in

    def leakier(self, ratio: float) -> "Fence":
        """With both gammas multiplied."""
        return replace(self, gamma_out=self.gamma_out * ratio, gamma_in=self.gamma_in * ratio)

    def __str__(self) -> str:
        if self.open:
            return "no fence"
        text = f"γ_out = {self.gamma_out:g}, γ_in = {self.gamma_in:g}, survival {self.survival:g}"
        return f"{text} at first" if self.changes else text


def exchange(leaving: Any, entering: Any, survival: Any) -> tuple[Any, Any]:
    """The net gains of the reserve and of the outside: −J_R·n and J_O·n."""
    return survival * entering - leaving, survival * leaving - entering
