"""The long run of one problem, by the cheapest way that is safe."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fem_reserves.geometry.meshing import Resolution
from fem_reserves.model.viability import local_equilibrium
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.checkpoints import Checkpoints
from fem_reserves.runtime.errors import ComputationError
from fem_reserves.runtime.feedback import quiet
from fem_reserves.scenario.problem import Problem
from fem_reserves.solvers.fem.discrete import DiscreteProblem
from fem_reserves.solvers.fem.eigenvalues import SHIFT_RATIO
from fem_reserves.solvers.fem.linear import LinearElements
from fem_reserves.solvers.fem.quadratic import QuadraticElements
from fem_reserves.solvers.fem.recording import Recorder
from fem_reserves.solvers.fem.spectrum import growing_modes, stability
from fem_reserves.solvers.fields import Fields, probe
from fem_reserves.solvers.longrun.march import March
from fem_reserves.solvers.longrun.rare import Invasion
from fem_reserves.solvers.longrun.settling import Ripples, settle
from fem_reserves.solvers.longrun.states import ARRIVED, Settled, distance
from fem_reserves.solvers.solution import NO_POPULATION, Stopped

LOOSE = 0.02
"""The tolerance of a march that has only to find the basin."""
BRIEF = 600
"""The steps of a march that may give up, since its answer is not what was asked for."""
COARSENING = 4.0
_COARSE_STEPS = 400
_AGREEMENT = 0.03
"""How near the coarse mesh's totals must be to the scenario's, for its march to be believed."""
_VIABLE = 0.05
"""The part of its local rate at which the rare focal species must grow, to be clear of
extinction."""


class MeshedProblem:
    """A problem with its `operator`. The `discrete` problem has linear elements on the same nodes,
    whatever the degree. The `observers` see each state of its marches.

    A model that stops changing is followed until it does. The equations are those of the problem
    that is `lasting` then, and their initial state is where that has led."""

    def __init__(self, problem: Problem) -> None:
        self.problem = self.lasting = problem
        if (model := problem.model.in_the_long_run()) is problem.model:
            self._recorder = Recorder(problem)
        else:
            self.lasting = replace(problem, model=model)
            self._recorder = Recorder(self.lasting, densities=_led_up(problem))
            vars(self._recorder.discrete)["initial"] = self._recorder.carried
        self.discrete = self._recorder.discrete
        self._quadratic = QuadraticElements(self._recorder) if problem.degree == 2 else None
        self.operator = self._quadratic or LinearElements(self.discrete)
        self.observers: list[Callable[[Array], None]] = []

    @property
    def points(self) -> Array:
        """Of the discrete problem's nodes."""
        return self._recorder.points

    def march(self, tolerance: float | None = None, guess: Array | None = None) -> March:
        """From the initial data, or from a `guess` at a periodic state."""
        if (start := self._recorder.carried if guess is None else guess) is None:
            start = (
                self._quadratic.initial() if self._quadratic else self._recorder.lumped_initial()
            )
        tolerance = tolerance or self.problem.time.tolerance
        march = March(self.discrete, tolerance, self.points, start, operator=self.operator)
        march.observers = self.observers
        if guess is not None:
            march.skip_lead_up()
        return march

    def by_cell(self, w: Array) -> Array:
        """A state as (species, triangles, the nodes of one)."""
        return w[self._recorder.dofs][:, self._recorder.space.cells]

    def fields(self, states: Array, times: Array) -> Fields:
        mesh, space = self.problem.mesh, self._recorder.space
        fence, values = np.stack(mesh.ends(mesh.fence[0]), axis=1), states[:, self._recorder.dofs]
        species = self.problem.names.species
        return Fields(space.points, space.cells, mesh.inside, fence, times, values, species)

    def read_from(self, other: "MeshedProblem", w: Array) -> Array:
        """Another mesh's state, as a first guess on this one."""
        space, points = self._recorder.space, np.empty_like(self._recorder.space.points)
        # From just inside a triangle, since reserves that touch at a point differ there.
        points[space.cells] = (
            0.999 * space.points[space.cells] + 0.001 * space.mesh.centroids[:, None]
        )
        fields, guess = other.fields(w[None], np.zeros(1)), np.empty(self.discrete.size)
        guess[self._recorder.dofs] = abs(
            probe(fields, points, space.inside)[0] @ fields.values[0].T
        ).T
        return guess

    def continued(self, other: "MeshedProblem", found: Settled) -> Array | None:
        """The steady state on this mesh that is nearest to one on another."""
        return self.operator.polished(self.read_from(other, found.state))


def _led_up(problem: Problem) -> Array:
    """The densities at the triangles' corners, after the model's last change."""
    recorder, course = Recorder(problem), problem.model.course
    assert course is not None
    start = recorder.lumped_initial()
    march = March(recorder.discrete, problem.time.tolerance, recorder.points, start)
    try:
        march.reach(course.last_change - course.start)
    except Stopped as stopped:
        raise ComputationError(f"On the way to the model's last change: {stopped}") from None
    return recorder.discrete.at_corners(march.densities)


@dataclass(frozen=True, eq=False)
class LongRun:
    """`march` established the state. It was on a mesh of `coarse_size`, or else on this one."""

    posed: MeshedProblem
    settled: Settled
    march: March
    coarse_size: float | None = None

    @property
    def late_totals(self) -> Array:
        """Each species' total over the later half of the march, or over a periodic model's last
        cycle, as (steps, species)."""
        settled, times = self.settled, self.march.record[:, 0]
        late = settled.period if settled.periods and settled.period else settled.time / 2
        return self.march.totals[times >= settled.time - late]

    @property
    def troughs(self) -> Array:
        """The least that each species' total was, as a part of its peak until then."""
        totals = self.march.totals
        peaks = np.maximum.accumulate(totals)
        return np.where(peaks > 0, totals / (peaks + 1e-300), 1.0).min(axis=0)

    @property
    def persists(self) -> list[bool]:
        """Of each species that is reported."""
        if self.settled.kind == "unsettled":
            lasting = self.late_totals.max(axis=0) > NO_POPULATION * self.march.totals.max(axis=0)
            return list(map(bool, lasting))
        return list(map(bool, self.posed.discrete.names.totals_of(self.settled.means) > 0))


def long_run(
    problem: Problem,
    store: Checkpoints | None = None,
    marched: bool = False,
    steps: int | None = None,
) -> LongRun:
    """Where the initial data lead. `marched` forbids the short cut."""
    return long_run_on(MeshedProblem(problem), store, marched, steps)


def long_run_on(
    posed: MeshedProblem,
    store: Checkpoints | None = None,
    marched: bool = False,
    steps: int | None = None,
    guess: Array | None = None,
) -> LongRun:
    """A periodic model may be given a `guess` at its state."""
    store = store or Checkpoints()
    if posed.discrete.changer:
        return LongRun(posed, settle(march := posed.march(guess=guess), steps=steps), march)
    found = (not marched and _short_cut(posed)) or _marched(posed, store, steps, "reported")
    if found.settled.ripple and _survives_refinement(found):
        return _marched(posed, store.within("ripple"), steps, "followed")
    return found


def _marched(
    posed: MeshedProblem, store: Checkpoints, steps: int | None, ripples: Ripples
) -> LongRun:
    march = posed.march()
    return LongRun(posed, settle(march, store, steps, ripples), march)


def _survives_refinement(found: LongRun) -> bool:
    """Whether a finer mesh has much the same ripple. If not, it is no part of the model."""
    finer, settled = MeshedProblem(refined(found.posed.problem)), found.settled
    assert settled.ripple is not None
    state = finer.continued(found.posed, settled)
    if state is None:
        return True
    ripple = stability(finer.discrete, state, abs(settled.ripple) / SHIFT_RATIO).ripple
    return ripple is not None and abs(ripple - settled.ripple) < abs(settled.ripple) / 2


def brief_long_run(problem: Problem) -> LongRun:
    """A cheap look, which may end unsettled."""
    return long_run(problem.retimed(tolerance=max(problem.time.tolerance, LOOSE / 4)), steps=BRIEF)


def numerical_errors(found: LongRun) -> dict[str, float]:
    """Twice the change on a mesh of half the size, which bounds the error at any order from 1 up.
    A march there is dear, so where one is needed it is the change from twice the size."""
    problem, settled = found.posed.problem, found.settled
    if settled.kind == "steady" and not settled.neutral:
        finer = MeshedProblem(refined(problem))
        if (state := finer.continued(found.posed, settled)) is not None:
            change = problem.names.named(finer.operator.measure(state) - settled.means)
            return {name: 2 * abs(x) for name, x in change.items()}
    other, factor = replace(problem, resolution=problem.resolution.scaled(2)), 1
    if (
        problem.resolution.given is not None
        or MeshedProblem(other).discrete.size > found.posed.discrete.size / 2
    ):
        other, factor = refined(problem), 2
    tighter = MeshedProblem(other).march(problem.time.tolerance / 2)
    change = problem.names.named(settle(tighter, ripples="ignored").means - settled.means)
    drifts = problem.names.named(settled.errors)
    return {name: factor * abs(x) + drifts[name] for name, x in change.items()}


def refined(problem: Problem) -> Problem:
    resolution = problem.resolution
    return replace(problem, resolution=replace(resolution, refinements=resolution.refinements + 1))


def coarsened(problem: Problem, size: float) -> Problem:
    """The mesh need not follow the blocks, if their values are averaged over its triangles."""
    layout, resolution = (
        replace(problem.layout, patches=()),
        Resolution(size, graded=False, automatic=problem.resolution.automatic),
    )
    return replace(problem, layout=layout, resolution=resolution, rough=True, whole=None)


def _short_cut(posed: MeshedProblem) -> LongRun | None:
    """March on a coarse mesh, and solve directly on this one from where that ends. It is believed
    only if the coarse mesh shows no other stable state, and the two meshes agree.

    Competitors are always marched. Each patch of ground may go to whichever holds it first, and a
    coarse mesh moves a front between them that a fine one pins."""
    problem, discrete = posed.problem, posed.discrete
    if discrete.viability.has_competitors:
        return None
    if problem.resolution.given is not None or problem.degree == 2 or discrete.ceiling < np.inf:
        return None
    size = COARSENING * problem.resolution.size
    try:
        coarse = MeshedProblem(coarsened(problem, size))
        if coarse.discrete.size > discrete.size / 2 or not _same_start(coarse.discrete, discrete):
            return None
        march = coarse.march(LOOSE)
        with quiet():
            found = settle(march, steps=_COARSE_STEPS, ripples="ignored")
    except ComputationError:
        return None
    if found.eigenvalue is None or found.neutral or has_rival(coarse.discrete, found):
        return None
    state = posed.continued(coarse, found)
    if state is None:
        return None
    means = discrete.measure(state)
    totals = np.repeat(discrete.names.totals_of(means), 2)
    if not (abs(means - found.means)[: len(totals)] <= _AGREEMENT * totals).all():
        return None
    eigenvalue, ripple = stability(discrete, state, abs(found.eigenvalue))
    if not eigenvalue.real < found.eigenvalue.real / 2:
        return None
    settled = replace(found, state=state, means=means, eigenvalue=eigenvalue, ripple=ripple)
    return LongRun(posed, settled, march, size)


def _same_start(coarse: DiscreteProblem, fine: DiscreteProblem) -> bool:
    """Whether the coarse mesh keeps the initial peaks, any of which may found a population."""
    return bool((coarse.largest(coarse.initial) >= 0.8 * fine.largest(fine.initial)).all())


def has_rival(discrete: DiscreteProblem, found: Settled) -> bool:
    """Whether the focal species' extinction is stable or nearly so, or a direct solve finds another
    stable state. It tries a landscape that is full of that species, one where it lives only in the
    reserves, and each other species nearly gone or, if it is gone, back in full."""
    nodes, state, invasion = discrete.nodes, found.state, Invasion(discrete)
    assert found.eigenvalue is not None
    if not (invasion.fastest > 0 and invasion.of_landscape() > _VIABLE * invasion.fastest):
        return True
    plenty, initial = (
        discrete.largest(np.maximum(state, discrete.initial)),
        discrete.largest(discrete.initial),
    )
    alone = np.zeros(nodes.dofs.shape)
    alone[0] = 1e3 * plenty[0]
    full = np.maximum(
        local_equilibrium(discrete.reaction, nodes.coefficients, alone)[0],
        0.01 * state[nodes.dofs[0]],
    )
    changes = [
        (0, full),
        (0, np.maximum(full * np.where(nodes.inside, 1, 0.01), 0.01 * state[nodes.dofs[0]])),
    ]
    for s, dofs in list(enumerate(nodes.dofs))[1:]:
        changes.append((s, 0.01 * state[dofs] if state[dofs].any() else initial[s]))
    for s, densities in changes:
        start = state.copy()
        start[nodes.dofs[s]] = densities
        other = discrete.relaxed(start, 1 / discrete.pace(start), 1e-4)
        if other is None:  # With its enemy nearly gone a species booms, which may defeat the solve.
            if s == 0:
                return True
            continue
        differs = distance(discrete, other, state, discrete.largest(start)) > ARRIVED
        if differs and not len(growing_modes(discrete, other, abs(found.eigenvalue))):
            return True
    return False
