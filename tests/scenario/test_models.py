import pickle

import numpy as np
import pytest
import shapely
from support import scenario, write_geojson, write_raster

from fem_reserves import InputError
from fem_reserves.geometry.raster import Raster
from fem_reserves.model.description import Smooth
from fem_reserves.model.fence import Fence
from fem_reserves.model.formula import names_in
from fem_reserves.runtime.feedback import collected_notes
from fem_reserves.scenario.basemap import Basemap
from fem_reserves.scenario.models import fence_of, model_of

POINTS = np.array([[0.25, 0.75], [0.75, 0.25]])
ROWS = [[-1, 2], [3, 4]]
BLOCKS = {"blocks": 2, "block_size": 0.5}


def posed(**keys):
    u = {"initial": 1, "diffusivity": 0, "terms": {"growth": "K * u"}}
    return scenario(**{"species__u": u, "parameters__K": 1, "landscape": BLOCKS} | keys)


def built(**keys):
    basemap = Basemap(found := posed(**keys))
    return pickle.loads(pickle.dumps(model_of(found, basemap))), basemap


@pytest.mark.parametrize(
    ("formula", "kind", "values"),
    [
        ("K + 1", float, 2),
        ("K + x", Smooth, [1.25, 1.75]),
        ("K + m", Raster, [0, 5]),
        ("K + m + 4 * x", None, [1, 8]),
    ],
)
def test_kinds_of_map(formula, kind, values):
    model, basemap = built(
        parameters__m=ROWS, parameters__reserve__K=2, species__u__initial={"formula": formula}
    )
    sides = model.species[0].outside.initial, model.species[0].reserve.initial
    for more, field in enumerate(sides):
        assert kind is None or isinstance(field, kind)
        np.testing.assert_allclose(
            field(POINTS) if callable(field) else field, np.add(values, more)
        )
    assert basemap.rough == (kind is None)


def test_terms_read_the_maps_beneath_a_formula():
    model, _ = built(
        parameters={"m": ROWS, "K": {"formula": "2 * m"}, "s": {"formula": "1 + y"}},
        species__u__reserve__terms={"more": "s * x"},
    )
    terms = model.species[0].reserve.terms
    assert [names_in(term) for term in terms.values()] == [{"m", "u"}, {"s", "x"}]
    assert list(model.species[0].outside.terms) == ["growth"]
    assert [list(side) for side in model.parameters] == [["m", "s", "x"]] * 2
    assert model.parameters[0]["x"](POINTS).tolist() == [0.25, 0.75]


def test_definitions_that_double_stay_small():
    chain = {f"a{k}": {"formula": f"(a{k + 1} + a{k + 1}) / 2"} for k in range(100)}
    model, _ = built(parameters=chain | {"a100": 3, "K": {"formula": "a0"}})
    assert list(model.parameters[0].values()) == [3]


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("x - 0.5", r"gives -0.5 at \(0, "),
        ("1 / x", "gives inf"),
        ("m", "gives -1 at"),
        ("-K", "-1,"),
    ],
)
def test_maps_out_of_bounds(formula, words):
    with pytest.raises(
        InputError, match="species.u.diffusivity: its formula.*" + words.removeprefix("gives")
    ):
        built(parameters__m=ROWS, species__u__diffusivity={"formula": formula})


def test_a_georeferenced_model(tmp_path):
    habitat = write_geojson(
        tmp_path / "h.json", [shapely.box(500e3, 5300e3, 520e3, 5320e3)], crs="EPSG:32755"
    )
    values = np.ones((11, 11))
    values[:, 5] = 0
    keys = {
        "landscape": {"habitat": habitat},
        "parameters__K": write_raster(tmp_path / "k.tif", values),
    }
    model, _ = built(**keys, species__u__diffusivity={"formula": "2 * K"})
    corners = np.array([[[0, 0], [4, 0], [0, 4]], [[5, 0], [9, 0], [5, 4]]], dtype=float)
    assert model.species[0].outside.diffusivity.effective(corners) == pytest.approx([0, 2])
    with pytest.raises(InputError, match=r"species\.u\.terms\.t uses lat.*planar"):
        built(species__u__terms__t="lat")


def test_fences():
    rules = [{"name": "a", "gamma_out": 2}, {"name": "b", "open": True}]
    found = posed(species__u__fences=rules)
    assert fence_of(found, "u", lambda rule: False).open
    assert fence_of(found, "u", lambda rule: rule.name == "a") == Fence(2, 2)
    assert fence_of(found, "u", lambda rule: True).open
    assert fence_of(scenario(prey__fences=rules), "prey", lambda r: r.name == "a") == Fence(2, 0)


def test_notes():
    with collected_notes() as notes:
        built()
        assert not notes
        built(parameters__k=2, species__u__fence__survival=0.5, species__u__boundary_loss=1)
    assert {one.code for one in notes} == {"unused-key"} and "'K'" in notes[0].text
    subjects = ["parameters.k", "species.u.fence", "species.u.boundary_loss"]
    assert [one.subject for one in notes] == subjects
