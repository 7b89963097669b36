"""Reading a user's mesh."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio
import numpy as np
import shapely
from scipy.spatial import KDTree

from fem_reserves.geometry.layout import Feature, Shape
from fem_reserves.geometry.mesh import Mesh, components, signed_areas
from fem_reserves.readers.abaqus_file import read_abaqus
from fem_reserves.readers.gmsh_file import OTHER_ENDINGS, read_by_gmsh, read_msh
from fem_reserves.runtime import limits
from fem_reserves.runtime.arrays import Array
from fem_reserves.runtime.errors import InputError, InstallationError
from fem_reserves.runtime.feedback import Severity, counted, listing, note
from fem_reserves.runtime.files import without_mark


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A mesh, its outline, and the triangles of each group by name and by number.

    meshio and pygmsh save named sets as one array, in which a cell has only the last of its sets.
    `overwritten` gives the number of each set that may have lost cells so. `lines` has the ends of
    the line cells, which pygmsh puts round every surface.
    """

    path: Path
    mesh: Mesh
    outline: Shape
    groups: dict[str, Array]
    overwritten: dict[str, str]
    lines: Array

    def group(self, name: str | int) -> Feature:
        """The ground that a group covers."""
        matches = [key for key in self.groups if key.lower() == str(name).lower()]
        if not matches:
            # The nearest name may be that of the opposite ground, so all are listed.
            hint = f"Its groups are: {listing(list(self.groups), 30) or 'none'}."
            raise InputError(f"design.groups: {self.path} has no surface group {name!r}. {hint}")
        key = str(name) if str(name) in matches else matches[0]
        if len(self.groups[key]) == len(self.mesh.triangles):
            note(
                f"design.groups: {key} is the whole of {self.path.name}. If there is ground "
                "outside it, put that in a group too: Gmsh saves only the surfaces that are in "
                "one.",
                code="group-is-whole-mesh",
                subject=str(key),
            )
        corners = self.mesh.points[self.mesh.triangles[self.groups[key]]]
        shape = shapely.coverage_union_all(shapely.polygons(corners))
        if key in self.overwritten:
            text = (
                f"design.groups: {self.path.name} gives each cell only the last of its sets, so "
                f"{key} has lost any ground that it shares with a later one. If it shares none, "
                f'name it by its number, "{self.overwritten[key]}". Otherwise save the mesh in '
                'Gmsh\'s format, as pygmsh.write("x.msh") does.'
            )
            # If all the rest is one outer surface, a set that had lost it was the whole mesh.
            faces, rest = shapely.polygonize(shapely.linestrings(self.lines)), self.outline - shape
            others = [x for x in faces.geoms if rest.contains(x.point_on_surface())]
            if len(others) != 1 or not rest.intersects(self.outline.boundary):
                raise InputError(text)
            note(text, code="set-may-be-overwritten", subject=key)
        return Feature(key, shape)


def read_mesh(path: Path) -> MeshFile:
    """Read Gmsh 2.2 or 4.1, or another format of meshio's, and check that it is a plane mesh."""
    raw = _load(path)
    limits.require(len(raw.points), limits.NODES, f"nodes in {path}", "Use a coarser mesh.")
    triangles, blocks = _triangles(raw, path)
    members, overwritten = _groups(raw, blocks)
    points = np.asarray(raw.points, dtype=float)
    if not np.isfinite(points).all() or not 0 <= triangles.min() <= triangles.max() < len(points):
        raise InputError(f"{path} has a missing or non-finite node. Export it again.")
    used = np.unique(triangles)
    extent = np.ptp(points[used, :2], axis=0).max()
    if points.shape[1] > 2 and np.ptp(points[used, 2]) > 1e-9 * extent:
        raise InputError(f"{path} is not flat: its z varies. Project it onto the x, y plane.")

    twins = used[KDTree(points[used, :2]).query_pairs(1e-11 * extent, output_type="ndarray")]
    if len(twins):
        _note(path, "nodes-merged", f"merged {counted(len(twins), 'pair')} of coincident nodes.")
        place = components(len(points), *twins.T)
        triangles = np.unique(place, return_index=True)[1][place[triangles]]
    _, first, same = np.unique(
        np.sort(triangles, axis=1), axis=0, return_index=True, return_inverse=True
    )
    if repeats := len(triangles) - len(first):
        _note(path, "repeated-triangles", f"dropped {counted(repeats, 'repeated triangle')}.")
    position = np.argsort(np.argsort(first))[same.ravel()]
    mesh = Mesh.tidy(points, triangles[np.sort(first)])
    groups = {name: np.unique(position[member]) for name, member in members.items() if member.any()}
    lines = points[:, :2].take(raw.get_cells_type("line").astype(int), axis=0, mode="clip")
    return MeshFile(path, mesh, _outline(mesh, path), groups, overwritten, lines)


def _note(path: Path, code: str, text: str) -> None:
    note(f"{path.name}: {text}", Severity.INPUT, code=code, subject=path.name)


def _load(path: Path) -> meshio.Mesh:
    try:
        if path.suffix.lower() == ".inp":
            return read_abaqus(path)
        with without_mark(path) as plain:
            if b"$MeshFormat" in (data := plain.read_bytes())[:4096]:
                return read_msh(plain, data)
            if path.suffix.lower() not in OTHER_ENDINGS:
                return _complete(_by_meshio(plain), data, path)
            with contextlib.suppress(Exception, SystemExit):
                return _by_meshio(plain)
            return read_by_gmsh(data, path.suffix.lower())
    except (InputError, InstallationError):
        raise
    except (Exception, SystemExit) as error:  # meshio's readers fail in every way, and may exit.
        reason = "" if isinstance(error, SystemExit) or not str(error) else f" ({error})"
        raise InputError(
            f"mesh.file: cannot read {path} as a mesh{reason}. It may be damaged or cut short. "
            "Export it again, as Gmsh's .msh with every surface in a physical group, or as VTU."
        ) from error


def _by_meshio(path: Path) -> meshio.Mesh:
    """Call meshio's reader for the format directly. `meshio.read` would print its errors and
    exit."""
    endings = (end for end in meshio.extension_to_filetypes if path.name.lower().endswith(end))
    if not (ending := max(endings, key=len, default="")):
        raise ValueError("its ending is that of no format")
    kind = "ansys" if ending == ".msh" else meshio.extension_to_filetypes[ending][0]
    return meshio._helpers.reader_map[kind](str(path))


def _complete(raw: meshio.Mesh, data: bytes, path: Path) -> meshio.Mesh:
    """Refuse a file that meshio wrote or read only in part. It keeps only the last piece of a VTU
    file, and skips cells such as triangle strips."""
    if data.startswith(b'(1 "meshio') and not any(cells.dim == 2 for cells in raw.cells):
        raise InputError(
            f"mesh.file: {path} is an ANSYS file, not a Gmsh one, and has lost its groups. That is "
            'what mesh.write("x.msh") makes in pygmsh. Use pygmsh.write("x.msh") instead.'
        )
    counts = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*.\s*(\d+)", data)
    if (stated := sum(map(int, counts))) > (read := sum(map(len, raw.cells))):
        raise InputError(
            f"mesh.file: only {read:,} of the {stated:,} cells of {path} can be read. Save it as "
            "one piece of triangles, as ParaView's Merge Blocks and Tetrahedralize do."
        )
    return raw


def _triangles(raw: meshio.Mesh, path: Path) -> tuple[Array, list[int]]:
    """Every surface cell as triangles, and the block of cells that each batch of them is from."""
    pieces, sources = [], []
    for block, cells in enumerate(raw.cells):
        if cells.dim < 2 or not len(cells):
            continue
        if cells.dim == 3 or not cells.type.startswith(("triangle", "quad")):
            raise InputError(f"{path} holds {cells.type} cells. Mesh a plane with triangles.")
        if cells.type not in ("triangle", "quad"):
            _note(path, "only-corners-used", "only its cells' corners are used.")
        if cells.type.startswith("quad"):
            _note(path, "quadrilaterals-cut", f"halved {counted(len(cells), 'quadrilateral')}.")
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
    return np.vstack(pieces).astype(np.int64), sources


def _halves(quads: Array, points: Array) -> list[Array]:
    """Cut each quadrilateral into two triangles, along whichever diagonal lies inside it."""
    first, second = (signed_areas(points[quads[:, k], :2]) for k in ([0, 1, 2], [0, 2, 3]))
    quads = np.where((first * second > 0)[:, None], quads, np.roll(quads, 1, axis=1))
    return [quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]]


def _groups(raw: meshio.Mesh, blocks: list[int]) -> tuple[dict[str, Array], dict[str, str]]:
    """A mask over the triangles for each group, and the `overwritten` of a `MeshFile`."""

    def joined(data: Any) -> Array:
        values = np.concatenate([np.asarray(data[block]) for block in blocks])
        return values[:, 0] if values.shape[1:] == (1,) else values

    groups, overwritten = dict[str, Array](), dict[str, str]()
    labels = {name: joined(data) for name, data in raw.cell_data.items()}
    labels = {name: x for name, x in labels.items() if x.ndim == 1 and _whole(x)}
    labels.pop("gmsh:geometrical", None)
    tags = labels.get("gmsh:physical")
    for name, values in labels.items():
        prefix = "" if values is tags or len(labels) == 1 else f"{name}="
        if values is not tags:
            sets, marks = _meanings(name, values, np.concatenate(raw.cell_data[name]))
            groups |= {word: values == k for k, word in enumerate(sets)}
            groups |= {name: values != 0} if marks else {}
            overwritten |= {x: f"{prefix}{k}" for k, x in enumerate(sets) if k < values.max()}
        for value in np.unique(values).astype(int)[:1000]:
            groups[f"{prefix}{value}"] = values == value
    if tags is not None:
        for name, (tag, dimension) in raw.field_data.items():
            if dimension == 2:
                groups[name] = tags == tag
    for name, cells in raw.cell_sets.items():
        if not name.startswith("gmsh:"):
            masks = {b: np.isin(np.arange(len(raw.cells[b])), cells[b]) for b in blocks}
            groups[name] = joined(masks) | groups.get(name, False)
    return groups, overwritten


def _meanings(name: str, values: Array, on_all_cells: Array) -> tuple[list[str], bool]:
    """The sets that an array may number, and whether it may mark the cells where it is not 0.
    meshio joins the sets' names with hyphens, and counts them from 0, with −1 for no set."""
    words, least, most = name.split("-"), on_all_cells.min(), on_all_cells.max()
    sets = words if least >= -1 and most == len(words) - 1 else []
    # Zones 1 and 2 have no outside, and −1 may be either a mark or the lack of one.
    marks = values.min() == 0 or 0 < values.min() == values.max()
    return sets, marks and not (least == -1 and most < len(words))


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
