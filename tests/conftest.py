import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    """Figures take most of the time of saving a small result."""
    monkeypatch.setattr("fem_reserves.output.exports.figures_of", lambda result: {})


@pytest.fixture
def no_marginal_values(monkeypatch):
    """They take a solve for each unit, which is most of the time when the solves are slow."""
    monkeypatch.setattr("fem_reserves.commands.design.advice._add_marginals", lambda *_: None)


@pytest.fixture(scope="session", autouse=True)
def one_switching_value():
    """A study tests its choice against one assumption, since each takes as long as another."""
    from fem_reserves.commands.study import switching

    every = switching._assumptions
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(switching, "_assumptions", lambda *given: every(*given)[:1])
        yield


@pytest.fixture(autouse=True)
def no_second_solve(request, monkeypatch):
    """The error bar on a given mesh takes another solve, which outweighs those of a small test."""
    if "with_bars" not in request.fixturenames:
        for module in ("steady", "transient"):
            name = f"fem_reserves.solvers.adaptivity.{module}.measured_against"
            monkeypatch.setattr(name, lambda *_: None)


@pytest.fixture
def with_bars():
    """A test that asks for this has error bars on a given mesh, as users do."""
