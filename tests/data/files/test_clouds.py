import io
import struct

import numpy as np
import pytest
import trimesh

from ddn_apps.data.files import clouds
from ddn_apps.data.files.clouds import CLOUD_SUFFIXES, MESH_SAMPLES, read_cloud
from ddn_apps.data.files.layout import list_files
from ddn_apps.data.files.meshes import parse_mesh
from ddn_apps.data.files.surface import triangulate
from ddn_apps.errors import UserError

# A 2 × 1 rectangle at z = 0, and a triangle of a quarter its area at z = 1.
VERTICES = [(0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1)]
FACES = [(0, 1, 2, 3), (4, 5, 6)]
BODY = "".join(f"{x} {y} {z}\n" for x, y, z in VERTICES) + "4 0 1 2 3\n3 4 5 6\n"
OFF = "OFF\n7 2 0\n" + BODY
OBJ = "v 0 0 0\nv 2 0 0\nv 2 1 0\nv 0 1 0\nf -4 -3 -2 -1\nv 0 0 1\nv 1 0 1\nv 0 1 1\nf -3 -2 -1\n"
PLY = """ply
format {} 1.0
element vertex 7
property float x
property float y
property float z
element face 2
property list uchar int vertex_indices
end_header
"""
TRIANGLES = trimesh.Trimesh(VERTICES, [(6, 4, 5), (0, 2, 3), (0, 1, 2)], process=False)


def binary_ply(order, name, faces=FACES):
    rows = [struct.pack(f"{order}3f", *vertex) for vertex in VERTICES]
    rows += [struct.pack(f"{order}B{len(face)}i", len(face), *face) for face in faces]
    return PLY.format(name).encode() + b"".join(rows)


def saved(save):
    file = io.BytesIO()
    save(file, np.array(VERTICES))
    return file.getvalue()


MESHES = {
    "plain.off": OFF.encode(),
    "glued.OFF": ("OFF7 2 0\n" + BODY).encode(),
    "windows.off": OFF.replace("2 1 0", "2,0 1,0 0,0").replace("\n", " # é\r\n").encode("utf-16"),
    "negative.obj": OBJ.encode(),
    "textured.obj": ("mtllib gone.mtl\n" + OBJ.replace("f -3 -2", "f 5/1/1 \\\n6//")).encode(),
    "text.ply": (PLY.format("ascii") + BODY).encode(),
    "little.ply": binary_ply("<", "binary_little_endian"),
    "big.ply": binary_ply(">", "binary_big_endian"),
    "trimesh.ply": TRIANGLES.export(file_type="ply"),
    "binary.stl": b"solid" + TRIANGLES.export(file_type="stl")[5:],
    "text.stl": TRIANGLES.export(file_type="stl_ascii").upper().encode(),
}
FILES = MESHES | {"a.npy": saved(np.save), "a.npz": saved(np.savez_compressed)}


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setenv("DDN_APPS_CACHE", str(tmp_path / "cache"))

    def read(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_cloud(tmp_path / name)

    return read


@pytest.mark.parametrize("name", MESHES)
def test_same_geometry_gives_the_same_points(read, name):
    np.testing.assert_array_equal(read(name, MESHES[name]), read("reference.off", OFF))


def test_sampled_by_area_in_random_order(read):
    points = read("a.off", OFF)
    assert points.shape == (MESH_SAMPLES, 3)
    assert points[:, 2].mean() == pytest.approx(0.2, abs=0.02)
    assert points[:512, 2].mean() == pytest.approx(0.2, abs=0.06)
    assert points[points[:, 2] == 0].mean(0) == pytest.approx([1, 0.5, 0], abs=0.03)


@pytest.mark.parametrize("offset", [1e-9, 5648349.0])
def test_far_from_the_origin(read, offset):
    moved = "".join(f"{x + offset} {y} {z}\n" for x, y, z in VERTICES) + "4 0 1 2 3\n3 4 5 6\n"
    points = read("moved.off", "OFF\n7 2 0\n" + moved) - [offset, 0, 0]
    np.testing.assert_allclose(points, read("a.off", OFF), atol=1e-8)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("first", range(8))
def test_concave_face(read, first, step):
    outline = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]  # a U
    face = " ".join(str((first + step * i) % 8 + 1) for i in range(8))
    x, _, z = read("u.obj", "".join(f"v {x} 5 {z}\n" for x, z in outline) + f"f {face}").T
    assert not ((x > 1) & (x < 2) & (z > 1)).any()
    assert (z < 1).mean() == pytest.approx(3 / 7, abs=0.03)


def test_no_faces_gives_the_vertices(read):
    assert read("a.obj", "v 1 2 3\nv 1 2 3 0.5 0.5 0.5\n").tolist() == [[1, 2, 3]] * 2


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.off", OFF.replace("4 5 6", "4 5 7"), "line 11: the face uses a vertex"),
        ("a.off", OFF.replace("4 5 6", "4 5 -1"), "line 11: the face uses a vertex"),
        ("a.off", OFF.replace("2 1 0", "2 nan 0"), "line 5"),
        ("a.off", OFF + "3 0 1 2\n", "line 12: goes on"),
        ("a.off", "OFF\n99999999999 1 0\n", "the limit is"),
        ("a.off", "OFF\n3 1 0\n0 0 0\n1 1 1\n2 2 2\n3 0 1 2\n", "no area"),
        ("a.obj", OBJ + "f 0 1 2", "line 10: the face uses a vertex"),
        ("a.obj", OBJ + "f 1 2", "line 10: .* not a whole face"),
        ("a.obj", OBJ + "v 1 2", "line 10"),
        ("a.ply", binary_ply("<", "binary_little_endian", [(0, 1, 7)] * 2), "uses a vertex"),
        ("a.ply", MESHES["little.ply"] + b"more", "goes on"),
        ("a.ply", "<html>", "not a PLY"),
        ("a.vtk", "# vtk", "none of the extensions"),
    ],
)
def test_refused(read, name, content, cause):
    with pytest.raises(UserError, match=f"{name}.*{cause}"):
        read(name, content)


@pytest.mark.parametrize("name", [n for n in FILES if not n.endswith(("obj", "windows.off"))])
def test_every_cut_is_noticed(read, name):
    content = FILES[name].rstrip(b"\n ")
    for length in range(0, len(content), 3):
        with pytest.raises(UserError, match=name):
            read(name, content[:length])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [*FILES, "a.csv"])
def test_damage_gives_points_or_a_user_error(read, tmp_path, name):
    generator = np.random.default_rng(0)
    for _ in range(40):
        content = bytearray(FILES.get(name, b'3\nx,y,z\n1.5,"2",3\n4,5,6\n7,8,9\n'))
        content[generator.integers(len(content))] = generator.choice(list(b'\0\n "-.,9e\xff'))
        try:
            assert np.isfinite(read(name, content)).all()
        except UserError as error:
            assert str(error).startswith(str(tmp_path / name))


def test_cache_is_by_content_and_mends_itself(read, tmp_path, monkeypatch):
    points = read("a.off", OFF)
    (entry,) = (tmp_path / "cache").rglob("*.samples")
    for damaged in (b"", b"12345678" + entry.read_bytes()[8:]):
        entry.write_bytes(damaged)
        np.testing.assert_array_equal(read("a.off", OFF), points)
    assert read("a.off", OFF.replace("\n2 ", "\n9 "))[:, 0].max() > 8
    monkeypatch.delattr(clouds, "parse_mesh")
    np.testing.assert_array_equal(read("renamed.off", OFF), points)


def test_unwritable_cache(read, tmp_path):
    (tmp_path / "cache").write_text("a file in the folder's place")
    assert read("a.off", OFF).shape == (MESH_SAMPLES, 3)


def test_real_files_agree_with_trimesh(real_data):
    for path in list_files(real_data / "format-samples", CLOUD_SUFFIXES):
        points = read_cloud(path)
        if path.suffix == ".xyz":
            np.testing.assert_array_equal(points, np.loadtxt(path)[:, :3])
        elif path.name.startswith("points"):
            np.testing.assert_allclose(points, trimesh.load(path).vertices, rtol=1e-6)
        elif path.name != "polygonfaces.obj":  # its face is not flat, and so has no one area
            mesh = parse_mesh(path, path.read_bytes())
            area = trimesh.Trimesh(mesh.vertices, triangulate(mesh)).area
            assert area == pytest.approx(trimesh.load(path, force="mesh").area)
