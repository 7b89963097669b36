"""Gmsh's files, and others that Gmsh reads. meshio serves only for plain files of format 2: it
ignores partitions, fails on parametric nodes, and in format 4 keeps one group of a surface."""

import re
import struct
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from fem_reserves.geometry.gmsh_session import in_session
from fem_reserves.runtime import limits
from fem_reserves.runtime.errors import InputError

OTHER_ENDINGS = (".unv", ".vtk", ".bdf", ".nas", ".med")
"""Gmsh knows these by their names. It would run a file that it does not know as a script."""
_PARTITIONED = rb"(?s)\$Elements\s+\d+(\s+\d+ +\d+ +[4-9] |\r?\n.\0{3}.{4}[\x04-\x09]\0{3})"
"""In format 2, as text or binary: the first element has over three tags."""


def read_msh(path: Path, data: bytes) -> meshio.Mesh:
    data = data[data.index(b"$MeshFormat") :]
    old = bool(re.match(rb"\$MeshFormat\s+2", data))
    if old and not re.search(_PARTITIONED, data):
        with suppress(Exception, SystemExit):
            return meshio.gmsh.read(path)
    mesh = read_by_gmsh(_checked(data, path), ".msh")
    present, stated = mesh.info
    # Format 2 does not state how many partitions there are, but nobody divides a mesh into one.
    if present < stated or (old and present == 1):
        raise InputError(
            f"mesh.file: {path} holds only {present} of the partitions of a mesh. Save the whole "
            "mesh in one file: in Gmsh, unpartition it or set Mesh.PartitionSplitMeshFiles = 0."
        )
    return mesh


def read_by_gmsh(data: bytes, ending: str) -> meshio.Mesh:
    """Each physical group is a set of cells, under its number and under its name. The mesh's `info`
    has the number of partitions that are present, and the number that is stated."""
    with tempfile.TemporaryDirectory() as folder:  # Gmsh would also run a script beside the file.
        Path(folder, f"mesh{ending}").write_bytes(data)
        return in_session(_read, str(Path(folder, f"mesh{ending}")))


def _checked(data: bytes, path: Path) -> bytes:
    binary, new = (re.match(rb"\$MeshFormat\s+" + x, data) for x in (rb"\S+ 1", b"4"))
    if not binary:  # Gmsh would skip a section whose line ends otherwise than the first one.
        data = b"\n".join(map(bytes.rstrip, data.splitlines())) + b"\n"
    for section, limit in (("Nodes", limits.NODES), ("Elements", 10 * limits.NODES)):
        start = re.search(rb"\$((?:Parametric)?%b)\r?\n" % section.encode(), data)
        if not start or b"$End" + start[1] not in data:
            raise ValueError(f"its {section.lower()} are missing or do not end")
        head = data[start.end() : start.end() + 100]
        count = struct.unpack_from("QQ", head)[1] if binary and new else head.split()[bool(new)]
        limits.require(int(count), limit, f"{section.lower()} in {path}", "Use a coarser mesh.")
    return data


def _read(gmsh: Any, _geometry: Any, path: str) -> meshio.Mesh:
    gmsh.merge(path)
    model = gmsh.model
    tags, coordinates, _ = model.mesh.getNodes()
    tags, first = np.unique(tags, return_index=True)
    cells, numbers, owners = [], [], []
    present: set[int] = set()
    for dimension, entity in (*model.getEntities(2), *model.getEntities(3)):
        for kind, elements, nodes in zip(*model.mesh.getElements(dimension, entity), strict=True):
            corners = np.searchsorted(tags, nodes).reshape(len(elements), -1)
            cells.append((meshio.gmsh.gmsh_to_meshio_type[kind], corners))
            numbers.append(elements)
            present.update(model.getPartitions(dimension, entity))
            owners.append(set(map(abs, model.getPhysicalGroupsForEntity(dimension, entity))))
    named: dict[str, set[int]] = {}
    for tag in sorted(set().union(*owners)):
        for name in filter(None, (str(tag), model.getPhysicalName(2, tag).strip())):
            named.setdefault(name, set()).add(int(tag))
    sets = {
        name: [
            np.arange(len(x) if own & wanted else 0) for x, own in zip(numbers, owners, strict=True)
        ]
        for name, wanted in named.items()
    }
    arrays = {}
    for index, view in enumerate(gmsh.view.getTags()):
        kind, elements, values, _, width = gmsh.view.getModelData(view, 0)
        if kind == "ElementData" and width == 1:
            known = dict(zip(np.asarray(elements).tolist(), np.ravel(values), strict=True))
            name = gmsh.option.getString(f"View[{index}].Name")
            arrays[name] = [np.array([known.get(k, 0) for k in own.tolist()]) for own in numbers]
    points = np.reshape(coordinates, (-1, 3))[first]
    partitions = len(present), model.getNumberOfPartitions()
    return meshio.Mesh(points, cells, cell_data=arrays, cell_sets=sets, info=partitions)
