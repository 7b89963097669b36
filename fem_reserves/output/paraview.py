"""Fields and meshes in the formats of ParaView and Gmsh."""

import zlib
from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar
from xml.sax.saxutils import escape, quoteattr

import meshio
import numpy as np

from fem_reserves.runtime.arrays import Array
from fem_reserves.solvers.fields import Fields

T = TypeVar("T")
_CELL_TYPES = {3: "triangle", 4: "quad", 6: "triangle6"}


def _spatial(points: Array) -> Array:
    return np.column_stack([points, np.zeros(len(points))])


def _in_xml(arrays: dict[str, T]) -> dict[str, T]:
    """meshio writes names unescaped and in the system's encoding, so it is given only ASCII."""
    return {
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode(): values
        for name, values in arrays.items()
    }


def _data_array(name: str, values: Array) -> bytes:
    """As one compressed block, after a header of the count of blocks and their sizes."""
    packed = zlib.compress(raw := values.astype(float).tobytes(), 1)
    header = np.array([1, len(raw), len(raw), len(packed)], np.uint32).tobytes()
    opening = f'<DataArray type="Float64" Name={quoteattr(name)} format="binary">'.encode()
    return opening + b64encode(header) + b64encode(packed) + b"</DataArray>"


def write_series(
    fields: Fields,
    absent: Sequence[str],
    folder: Path,
    since: Array | None = None,
    errors: Array | None = None,
) -> None:
    """fields.pvd, which names its frames by relative paths, and the fence if there is one. Each
    frame has an array for each species, of zeros for one that is `absent`. If reserves open during
    the run, `since` has the time from which each cell is reserved. `errors` has each cell's
    share of the mesh's error."""
    (folder / "fields").mkdir(exist_ok=True)
    corners = fields.cells.shape[1]
    grid = meshio.Mesh(
        _spatial(fields.points), [(_CELL_TYPES[corners], fields.cells.astype(np.int32))]
    )
    densities = {name: fields[name] for name in fields.species}
    densities |= dict.fromkeys(absent, np.broadcast_to(0.0, fields.values[:, 0].shape))
    entries, written = [], np.zeros(0, dtype=bool)
    for k, time in enumerate(fields.times.tolist()):
        name = f"fields/frame-{k:05}.vtu"
        reserve = fields.reserve if since is None else since <= time
        # meshio would compress the same cells again for each frame, which takes most of the time.
        if not np.array_equal(reserve, written):
            grid.cell_data, written = {"reserve": [reserve.astype(np.int32)]}, reserve
            grid.cell_data |= {} if errors is None else {"error_indicator": [errors]}
            meshio.vtu.write(folder / name, grid)
            head, mark, tail = (folder / name).read_bytes().partition(b"<CellData>")
        # A square of the grid method has its one value at all four of its own points.
        data = b"".join(
            _data_array(name, np.repeat(values[k], 4 if corners == 4 else 1))
            for name, values in densities.items()
        )
        (folder / name).write_bytes(b"%b<PointData>%b</PointData>%b%b" % (head, data, mark, tail))
        entries.append(f'    <DataSet timestep="{time!r}" part="0" file="{name}"/>\n')
    (folder / "fields.pvd").write_text(
        '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n  <Collection>\n'
        f"{''.join(entries)}  </Collection>\n</VTKFile>\n"
    )
    write_fence(fields.fence, folder)


def write_maps(fields: Fields, maps: dict[str, Array], folder: Path) -> None:
    """sensitivity.vtu with the maps by triangle, and fence.vtu with those along the fence."""
    data = {name: [x] for name, x in maps.items() if not name.endswith("fence")}
    data["reserve"] = [fields.reserve.astype(np.int32)]
    cells = [("triangle", fields.cells.astype(np.int32))]
    densities = {name: fields[name][0] for name in fields.species}
    mesh = meshio.Mesh(_spatial(fields.points), cells, _in_xml(densities), _in_xml(data))
    meshio.vtu.write(folder / "sensitivity.vtu", mesh)
    write_fence(fields.fence, folder, {name: x for name, x in maps.items() if name not in data})


def write_fence(fence: Array, folder: Path, maps: dict[str, Array] | None = None) -> None:
    if len(fence):
        lines = [("line", np.arange(2 * len(fence)).reshape(-1, 2))]
        data = {name: [values] for name, values in (maps or {}).items()}
        mesh = meshio.Mesh(_spatial(fence.reshape(-1, 2)), lines, cell_data=_in_xml(data))
        meshio.vtu.write(folder / "fence.vtu", mesh)


def write_mesh(
    points: Array, triangles: Array, region: Array, names: list[str], folder: Path
) -> None:
    """mesh.vtu, and mesh.msh with a physical group for each name. `names[k]` is region k's."""
    cells, reserve = [("triangle", triangles)], (region > 0).astype(np.int32)
    meshio.vtu.write(
        folder / "mesh.vtu", meshio.Mesh(_spatial(points), cells, cell_data={"reserve": [reserve]})
    )
    names = [name.replace('"', "'").replace("\\", "/") for name in names]
    groups = {name: tag for tag, name in enumerate(dict.fromkeys(names), 1)}
    tags = [np.array([groups[name] for name in names], dtype=np.int32)[region]]
    mesh = meshio.Mesh(
        _spatial(points),
        cells,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array([tag, 2]) for name, tag in groups.items() if tag in tags[0]},
    )
    meshio.gmsh.write(folder / "mesh.msh", mesh, "2.2", binary=False)
