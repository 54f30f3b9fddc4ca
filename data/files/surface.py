"""Points spread evenly over a mesh's faces."""

import numpy as np

from ddn_apps.data.files.columns import Columns
from ddn_apps.data.files.mesh_text import Mesh
from ddn_apps.errors import UserError


def sample_surface(mesh: Mesh, count: int) -> Columns:
    """Points by area, the same however the triangles and vertices are ordered.

    Each has its face's normal, and its corners' other values blended.
    """
    import trimesh  # slow to import, and not needed once the samples are cached

    vertices, ranks = np.unique(mesh.vertices, axis=0, return_inverse=True)
    wound = triangulate(mesh)
    triangles = np.sort(ranks.ravel()[wound], axis=1)
    order = np.lexsort(triangles.T)
    surface = trimesh.Trimesh(vertices, triangles[order], process=False)
    if not surface.area > 0:
        raise UserError(f"{mesh.columns.path}: its faces have no area to sample points from")
    points, faces = trimesh.sample.sample_surface(surface, count, seed=0)[:2]
    corners = wound[order[faces]]
    a, b, c = (mesh.vertices[corners] - points[:, None]).swapaxes(0, 1)
    facing = np.cross([b, c, a], [c, a, b])  # twice the area opposite each corner, as a vector
    areas, normals = np.linalg.norm(facing, axis=2).T, facing.sum(axis=0)
    shares = areas / areas.sum(axis=1, keepdims=True).clip(min=1e-300)
    extras = dict(zip(("nx", "ny", "nz"), normals.T, strict=True))
    for name, values in mesh.columns.extras.items():
        with np.errstate(invalid="ignore"):
            # From the first corner, so that a face of one value keeps exactly that.
            first = values[corners[:, :1]].astype(np.float64)
            extras.setdefault(name, first[:, 0] + (shares * (values[corners] - first)).sum(axis=1))
    return Columns(mesh.columns.path, np.asarray(points).T, list("xyz"), extras=extras)


def triangulate(mesh: Mesh) -> np.ndarray:
    """`(t, 3)` vertex indices that cover every face, concave ones included."""
    starts = np.cumsum(mesh.sizes) - mesh.sizes
    triangles = []
    for size in np.unique(mesh.sizes[mesh.sizes >= 3]):
        faces = mesh.corners[starts[mesh.sizes == size, None] + np.arange(size)]
        if size == 3:
            triangles.append(faces)
            continue
        spokes = mesh.vertices[faces[:, 1:]] - mesh.vertices[faces[:, :1]]
        fan_normals = np.cross(spokes[:, :-1], spokes[:, 1:])
        normals = fan_normals.sum(axis=1)
        # A fan from the first corner covers a face exactly unless one of its triangles flips over.
        flips = (np.einsum("ftk,fk->ft", fan_normals, normals) < 0).any(axis=1)
        triangles += [faces[~flips][:, [0, i, i + 1]] for i in range(1, size - 1)]
        for face, normal in zip(faces[flips], normals[flips], strict=True):
            triangles.append(face[_clip_ears(mesh.vertices[face], normal)])
    return np.concatenate(triangles)


def _clip_ears(corners: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Triangles of one polygon, as indices into its `corners (k, 3)`."""
    axis = int(np.abs(normal).argmax())
    # In the complex plane, and mirrored if need be so that the polygon runs anticlockwise.
    plane = corners[:, axis - 2] + 1j * np.sign(normal[axis]) * corners[:, axis - 1]
    ring, triangles, misses = list(range(len(corners))), [], 0
    while len(ring) > 2:
        a, b, c = plane[ring[:3]]
        others = plane[ring[3:]]
        others = others[(others != a) & (others != b) & (others != c)]
        covered = (
            (_turn(a, b, others) >= 0) & (_turn(b, c, others) >= 0) & (_turn(c, a, others) >= 0)
        )
        # A polygon that crosses itself may have no ear, and is then cut anywhere.
        if (_turn(a, b, c) >= 0 and not covered.any()) or misses > len(ring):
            triangles.append(ring[:3])
            del ring[1]
            misses = 0
        else:
            ring.append(ring.pop(0))
            misses += 1
    return np.array(triangles)


def _turn(a: complex, b: complex, points: np.ndarray) -> np.ndarray:
    """Positive for points to the left of the line from `a` to `b`."""
    return np.asarray((points - a) * (b - a).conjugate()).imag
