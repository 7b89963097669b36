"""What changes in a model, looked at on a few points of the habitat and at any number of times."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fem_reserves.model.course import Changing
from fem_reserves.model.description import Model, Tree
from fem_reserves.model.formula import names_in
from fem_reserves.model.reaction import Reaction, preference_name
from fem_reserves.runtime.arrays import Array
from fem_reserves.scenario.formula_maps import Computed
from fem_reserves.scenario.series import Clock, Derived, Formula, Frames, Series
from fem_reserves.scenario.values import ANY_SIGN
from fem_reserves.solvers.bounds import Bounds, linear, of_tree

_ARITHMETIC = ("name", "number", "neg", "+", "-", "*")


class Signal(NamedTuple):
    """A formula in some `fields`, which may be changing. `key` is for messages. One that is
    `moving` is never interpolated. One that `is_whole` is not just a part of another."""

    key: str
    tree: Tree
    fields: Mapping[str, Any]
    moving: bool = False
    is_whole: bool = False


class Signals:
    """Each coefficient of the reactions that changes, each other key that does, and each function
    of the time alone within them. `least_degree` allows for means that are not linear in those, as
    that of a map of diffusivity is not, nor the effort that reserves displace."""

    def __init__(self, model: Model) -> None:
        assert model.course is not None
        self._probes, self._fixed = model.course.probes, dict[int, tuple[Any, Array]]()
        found: dict[tuple[Any, ...], Signal] = {}
        for whole in _signals(model):
            for one in (*_seasons_in(whole), whole):
                name = one.tree, *map(_identity, one.fields.values())
                found[name] = one if one.is_whole else found.get(name, one)
        self.all = list(found.values())
        sides = [side for kind in model.species for side in kind.sides]
        bent = [callable(getattr(x, name)) for x in sides for name in x.changes]
        bent += [kind.harvest_displaced > 0 for kind in model.species]
        self.least_degree = 4 if any(bent) else 1

    @np.errstate(all="ignore")  # Averaging refuses what is not finite.
    def over(self, signal: Signal, first: Array, last: Array) -> Bounds:
        """From each of the `first` times to its `last`, as (times, probes or 1). No series may have
        a knot between any of them."""
        times = np.array([first, last])
        known = {name: self._of(field, times) for name, field in signal.fields.items()}
        found = of_tree(signal.tree, known)
        return Bounds(*np.broadcast_arrays(*found[:3], np.zeros((len(first), 1)))[:3])

    def at(self, signal: Signal, times: Array) -> Array:
        return np.nan_to_num(self.over(signal, times, times).least, posinf=0.0, neginf=0.0)

    def _of(self, field: Any, times: Array) -> Bounds:
        if isinstance(field, Clock):
            return linear(times[..., None])
        if isinstance(field, Series):
            return linear(field.probed(times.ravel()).reshape(*times.shape, -1))
        if isinstance(field, Formula):
            own = field.formula
            known = {name: self._of(part, times) for name, part in own.inputs.items()}
            for name, tree in own.definitions.items():
                known[name] = of_tree(tree, known)
            return of_tree(own.tree, known)
        if isinstance(field, Derived):  # One in a term only checks its argument, or wraps it.
            return self._of(field.parts[0], times)
        if not callable(field):
            return linear(np.float64(field))
        if id(field) not in self._fixed:
            self._fixed[id(field)] = field, field(self._probes)[None, None]
        return linear(self._fixed[id(field)][1])


def _identity(field: Any) -> Any:
    return field if isinstance(field, float) else id(field)


def _signals(model: Model) -> Iterator[Signal]:
    reaction = Reaction.of(model)
    for side, changes in enumerate(model.changes):
        traits = [kind.sides[side] for kind in model.species]
        liking = {preference_name(s): one.preference for s, one in enumerate(traits)}
        fields: dict[str, Any] = {**liking, **model.parameters[side], **changes}
        for own in reaction.coefficients:
            for tree in own.trees[side]:
                names = names_in(tree)
                if names & changes.keys() and names <= fields.keys():
                    read = {name: fields[name] for name in sorted(names)}
                    yield Signal(own.key, tree, read, bool(names & model.moving), True)
    assert model.course is not None
    for key, field in model.course.fields.items():
        if not key.startswith(("parameters.", "events")) and ".terms." not in key:
            for part in _unwrapped(field):
                yield Signal(key, ("name", "value"), {"value": part}, is_whole=True)


def _unwrapped(field: Changing) -> Iterator[Changing]:
    if isinstance(field, Derived):
        for part in field.parts:
            yield from _unwrapped(part)
    else:
        yield field


def _is_uniform(field: Any) -> bool:
    if isinstance(field, Formula):
        return all(map(_is_uniform, field.formula.inputs.values()))
    if isinstance(field, Series):
        return not isinstance(field.values, Frames)
    return isinstance(field, float | Clock)


def _seasons_in(signal: Signal) -> Iterator[Signal]:
    """A short season may be a small part of its coefficient, or act where there is no probe."""
    key, tree, fields, *_ = signal
    if tree[0] == "name" and isinstance(field := fields[tree[1]], Formula):
        inputs: dict[str, Any] = dict(field.formula.inputs)
        for name, part in (*field.formula.definitions.items(), ("", field.formula.tree)):
            yield from _seasons_in(Signal(key, part, inputs))
            own = Computed.of(part, {}, inputs.__getitem__)
            inputs[name] = Formula(own, key, ANY_SIGN, field.habitat)
    elif tree[0] not in ("name", "number"):
        read = {name: fields[name] for name in sorted(names_in(tree))}
        timed = any(isinstance(x, Changing) for x in read.values())
        if tree[0] not in _ARITHMETIC and timed and all(map(_is_uniform, read.values())):
            yield Signal(key, tree, read)
        else:
            for part in tree[1:]:
                yield from _seasons_in(Signal(key, part, read))
