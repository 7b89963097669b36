"""Reading a user's mesh."""

import contextlib
import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_reserves import limits
from fem_reserves.arrays import Array
from fem_reserves.errors import InputError, did_you_mean
from fem_reserves.feedback import note
from fem_reserves.files import without_mark
from fem_reserves.geometry.layout import Feature, Shape
from fem_reserves.geometry.mesh import Mesh, components, signed_areas


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A mesh, its outline, and the triangles of each group by name and by number."""

    path: Path
    mesh: Mesh
    outline: Shape
    groups: dict[str, Array]

    def group(self, name: str | int) -> Feature:
        """The ground that a group covers."""
        matches = [key for key in self.groups if key.lower() == str(name).lower()]
        if not matches:
            hint = did_you_mean(str(name), self.groups)
            raise InputError(f"design.groups: {self.path} has no surface group {name!r}. {hint}")
        key = str(name) if str(name) in matches else matches[0]
        corners = self.mesh.points[self.mesh.triangles[self.groups[key]]]
        return Feature(key, shapely.coverage_union_all(shapely.polygons(corners)))


def read_mesh(path: Path) -> MeshFile:
    """Read Gmsh 2.2 or 4.1, or another format of meshio's, and check that it is a plane mesh."""
    raw = _load(path)
    _refuse_ansys_from_pygmsh(raw, path)
    limits.require(len(raw.points), limits.NODES, f"nodes in {path}", "Use a coarser mesh.")
    triangles, members = _triangles(raw, path)
    points = np.asarray(raw.points, dtype=float)
    if not np.isfinite(points).all() or not 0 <= triangles.min() <= triangles.max() < len(points):
        raise InputError(f"{path} has a missing or non-finite node. Export it again.")
    used = np.unique(triangles)
    extent = np.ptp(points[used, :2], axis=0).max()
    if points.shape[1] > 2 and np.ptp(points[used, 2]) > 1e-9 * extent:
        raise InputError(f"{path} is not flat: its z varies. Project it onto the x, y plane.")

    twins = used[KDTree(points[used, :2]).query_pairs(1e-11 * extent, output_type="ndarray")]
    if len(twins):
        note(f"{path.name}: {len(twins)} pairs of coincident nodes were merged.")
        place = components(len(points), *twins.T)
        triangles = np.unique(place, return_index=True)[1][place[triangles]]
    _, first, same = np.unique(
        np.sort(triangles, axis=1), axis=0, return_index=True, return_inverse=True
    )
    if len(first) < len(triangles):
        note(f"{path.name}: {len(triangles) - len(first)} repeated triangles count once each.")
    position = np.argsort(np.argsort(first))[same.ravel()]
    mesh = Mesh.tidy(points, triangles[np.sort(first)])
    groups = {name: np.unique(position[member]) for name, member in members.items() if member.any()}
    return MeshFile(path, mesh, _outline(mesh, path), groups)


def _load(path: Path) -> meshio.Mesh:
    """By each format's own reader, since `meshio.read` prints its errors, and then exits."""
    try:
        with without_mark(path) as plain:
            with plain.open("rb") as file:
                head = file.read(4096)
            if b"$MeshFormat" in head:
                return _with_every_group(meshio.gmsh.read(plain), plain.read_bytes())
            endings = (
                end for end in meshio.extension_to_filetypes if path.name.lower().endswith(end)
            )
            if not (ending := max(endings, key=len, default="")):
                raise ValueError("its ending is that of no format")
            kind = "ansys" if ending == ".msh" else meshio.extension_to_filetypes[ending][0]
            return meshio._helpers.reader_map[kind](str(plain))
    except (Exception, SystemExit) as error:  # meshio's readers fail in every way, and may exit.
        reason = "" if isinstance(error, SystemExit) or not str(error) else f" ({error})"
        raise InputError(
            f"mesh.file: cannot read {path} as a mesh{reason}. Export it as Gmsh 2.2 or 4.1, with "
            "every surface in a physical group, or as VTU."
        ) from error


def _with_every_group(raw: meshio.Mesh, data: bytes) -> meshio.Mesh:
    """In Gmsh 4.1 a surface may be in several physical groups, and meshio keeps only the first."""
    header = re.search(rb"\$MeshFormat\s+4\.1 ([01]) ([48])", data)
    section = re.search(rb"(?s)\$Entities\r?\n(.*?)\$EndEntities", data)
    if not (header and section and "gmsh:geometrical" in raw.cell_data):
        return raw
    words, binary = iter(section[1].split()), io.BytesIO(section[1])

    def take(kind: str, count: int) -> list[int]:
        if header[1] == b"0":
            return [int(float(next(words))) for _ in range(count)]
        dtype = np.dtype(f"u{int(header[2])}" if kind == "size" else kind)
        return list(map(int, np.frombuffer(binary.read(count * dtype.itemsize), dtype)))

    surfaces: dict[int, list[int]] = {}
    for dimension, count in enumerate(take("size", 4)[:3]):
        for _ in range(count):
            (entity,), _box = take("i4", 1), take("f8", 6 if dimension else 3)
            tags = take("i4", *take("size", 1))
            take("i4", *(take("size", 1) if dimension else [0]))
            for tag in tags if dimension == 2 else ():
                surfaces.setdefault(abs(tag), []).append(entity)
    for tag, entities in surfaces.items():
        blocks = raw.cell_data["gmsh:geometrical"]
        raw.cell_sets[str(tag)] = [np.flatnonzero(np.isin(block, entities)) for block in blocks]
    return raw


def _refuse_ansys_from_pygmsh(raw: meshio.Mesh, path: Path) -> None:
    with path.open("rb") as file:
        written_by_meshio = file.read(10).startswith(b'(1 "meshio')
    if (
        written_by_meshio
        and path.suffix.lower() == ".msh"
        and not any(c.dim == 2 for c in raw.cells)
    ):
        raise InputError(
            f"mesh.file: {path} is an ANSYS file, not a Gmsh one, and has lost its groups. That is "
            'what mesh.write("x.msh") makes in pygmsh. Use mesh.write("x.msh", "gmsh22") or '
            'pygmsh.write("x.msh") instead.'
        )


def _triangles(raw: meshio.Mesh, path: Path) -> tuple[Array, dict[str, Array]]:
    """Every surface cell as triangles, and a mask over them for each group."""
    pieces, sources = [], []
    for block, cells in enumerate(raw.cells):
        if cells.dim < 2 or not len(cells):
            continue
        if cells.dim == 3 or not cells.type.startswith(("triangle", "quad")):
            raise InputError(f"{path} holds {cells.type} cells. Mesh a plane with triangles.")
        if cells.type not in ("triangle", "quad"):
            note(f"{path.name}: only the corners of its {cells.type} cells are used.")
        if cells.type.startswith("quad"):
            note(f"{path.name}: {len(cells)} quadrilaterals were cut into two triangles each.")
            halves = _halves(cells.data[:, :4], raw.points)
        else:
            halves = [cells.data[:, :3]]
        pieces += halves
        sources += [block] * len(halves)
    if not pieces:
        raise InputError(
            f"{path} has no triangles. Mesh it in two dimensions; once a Gmsh model has physical "
            "groups, only the surfaces in a group are saved."
        )
    return np.vstack(pieces).astype(np.int64), _groups(raw, sources)


def _halves(quads: Array, points: Array) -> list[Array]:
    """Cut along whichever diagonal lies inside."""
    first, second = (signed_areas(points[quads[:, k], :2]) for k in ([0, 1, 2], [0, 2, 3]))
    quads = np.where((first * second > 0)[:, None], quads, np.roll(quads, 1, axis=1))
    return [quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]]


def _groups(raw: meshio.Mesh, blocks: list[int]) -> dict[str, Array]:
    def joined(data: Any) -> Array:
        return np.concatenate([np.asarray(data[block]) for block in blocks])

    groups: dict[str, Array] = {}
    labels = {name: joined(data) for name, data in raw.cell_data.items()}
    labels = {name: x for name, x in labels.items() if x.ndim == 1 and _whole(x)}
    labels.pop("gmsh:geometrical", None)
    tags = labels.get("gmsh:physical")
    for name, values in labels.items():
        alone = values is tags or len(labels) == 1
        if values is not tags:
            groups[name] = values != 0
        for value in np.unique(values).astype(int)[:1000]:
            groups[str(value) if alone else f"{name}={value}"] = values == value
    if tags is not None:
        for name, (tag, dimension) in raw.field_data.items():
            if dimension == 2:
                groups[name] = tags == tag
    for name, cells in raw.cell_sets.items():
        if not name.startswith("gmsh:"):
            masks = {b: np.isin(np.arange(len(raw.cells[b])), cells[b]) for b in blocks}
            groups[name] = joined(masks) | groups.get(name, False)
    return groups


def _whole(values: Array) -> bool:
    """Gmsh's $ElementData holds even a 0 or a 1 as a float."""
    if values.dtype.kind == "f":
        return bool(np.isfinite(values).all() and (values == values.round()).all())
    return values.dtype.kind in "iub"


def _outline(mesh: Mesh, path: Path) -> Shape:
    flat = np.argmin(mesh.areas)
    if mesh.areas[flat] <= 1e-14 * mesh.areas.mean():
        x, y = mesh.centroids[flat]
        raise InputError(f"{path} has a triangle with no area at ({x:g}, {y:g}). Remesh there.")
    first, second = mesh.shared
    folded = (mesh.ends(first)[0] != mesh.ends(second)[1]).any()
    rim = shapely.multilinestrings(shapely.linestrings(np.stack(mesh.ends(mesh.rim), axis=1)))
    grid = 10.0 ** np.floor(np.log10(np.sqrt(mesh.areas.min())) - 6)
    noded = shapely.union_all(rim, grid_size=grid)
    outline = shapely.Polygon()
    with contextlib.suppress(shapely.errors.GEOSException):
        outline = shapely.coverage_union_all(shapely.polygons(mesh.points[mesh.triangles]))
    covered = outline.is_valid and np.isclose(outline.area, mesh.areas.sum(), 1e-9, 0)
    if folded or shapely.get_num_geometries(noded) != len(mesh.rim) or not covered:
        raise InputError(
            f"The triangles of {path} overlap, or meet without sharing nodes. Make the surfaces "
            "share their boundaries (in Gmsh: Coherence, or BooleanFragments)."
        )
    return outline
