"""The meshes that Gmsh reads and meshio does not. meshio fails on partitions and on parametric
nodes, and in format 4 it keeps only the first group of a surface."""

import re
import struct
import tempfile
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from fem_reserves.geometry.gmsh_session import in_session
from fem_reserves.runtime import limits

OTHER_ENDINGS = (".unv", ".vtk", ".bdf", ".nas", ".med")
"""Gmsh knows these by their names. It would run a file that it does not know as a script."""


def read_by_gmsh(path: Path) -> meshio.Mesh:
    """Each physical group is a set of cells, under its number and under its name."""
    data, ending = path.read_bytes(), path.suffix.lower()
    if ending not in OTHER_ENDINGS or b"$MeshFormat" in data[:4096]:
        data, ending = _checked(data[data.index(b"$MeshFormat") :], path), ".msh"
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
    if len(present) < (stated := model.getNumberOfPartitions()):
        raise ValueError(f"it holds {len(present)} of {stated} partitions; save all in one file")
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
    return meshio.Mesh(points, cells, cell_data=arrays, cell_sets=sets)
