import struct
import zlib

import numpy as np
import pytest
from PIL import Image, ImageFile

from ddn_apps.data.files import images
from ddn_apps.data.files.images import read_image
from ddn_apps.errors import UserError

LEVELS = np.random.default_rng(0).integers(0, 256, (24, 32), dtype=np.uint8)
GREY = Image.fromarray(LEVELS)
DEEP = LEVELS.astype(np.uint16) * 257
RGB = np.dstack([LEVELS] * 3)


@pytest.mark.parametrize(
    ("name", "image"),
    [
        ("grey.PNG", GREY),
        ("palette.gif", GREY.convert("P")),
        ("cmyk.tif", GREY.convert("CMYK")),
        ("opaque.png", GREY.convert("RGBA")),
        ("deep.png", Image.fromarray(DEEP)),
        ("deep.pgm", Image.fromarray(DEEP)),
        ("big-endian.tif", Image.fromarray(DEEP.astype(">u2"))),
        ("float.tif", Image.fromarray(LEVELS / np.float32(255))),
    ],
)
def test_modes(tmp_path, name, image):
    image.save(tmp_path / name)
    np.testing.assert_array_equal(read_image(tmp_path / name), RGB, strict=True)


@pytest.mark.parametrize(
    ("mode", "options"),
    [("RGBA", {}), ("LA", {}), *((mode, {"transparency": 0}) for mode in ("P", "L", "I;16"))],
)
def test_transparent_is_white(tmp_path, mode, options):
    Image.new(mode, (2, 2)).save(tmp_path / "a.png", **options)
    assert read_image(tmp_path / "a.png").getpixel((0, 0)) == (255, 255, 255)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp"])
def test_exif_rotation(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(RGB)).save(tmp_path / name, exif=exif, lossless=True)
    np.testing.assert_array_equal(read_image(tmp_path / name), RGB)


@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.9])
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.bmp", "a.gif", "a.tif", "a.webp", "a.ppm"])
def test_cut_off(tmp_path, monkeypatch, name, share):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", True)
    path = tmp_path / name
    GREY.save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(UserError, match=f"{name}: is (empty|cut off|damaged)"):
        read_image(path)
    assert ImageFile.LOAD_TRUNCATED_IMAGES


def test_content_decides_the_format(tmp_path):
    GREY.save(tmp_path / "a.jpg", "PNG")
    np.testing.assert_array_equal(read_image(tmp_path / "a.jpg"), RGB)
    GREY.save(tmp_path / "a.jpg", "EPS")
    with pytest.raises(UserError, match="none of JPEG"):
        read_image(tmp_path / "a.jpg")


def test_unknown_range(tmp_path):
    GREY.convert("F").save(tmp_path / "a.tif")
    with pytest.raises(UserError, match="outside 0 to 1"):
        read_image(tmp_path / "a.tif")


def test_limit_is_checked_on_the_header(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 20000 20000 255 ")
    with pytest.raises(
        UserError, match=f"20000 × 20000 pixels; the limit is {images.MAX_PIXELS:,}"
    ):
        read_image(tmp_path / "a.pgm")


def test_avif(tmp_path):
    Image.new("RGB", (16, 16), (200, 100, 50)).save(tmp_path / "a.avif")
    assert ".avif" in images.IMAGE_SUFFIXES
    assert read_image(tmp_path / "a.avif").getpixel((8, 8)) == pytest.approx((200, 100, 50), abs=3)


@pytest.mark.parametrize(
    ("name", "black", "step", "kind"),
    [("a.png", 51200, 4, np.uint16), ("a.png", 0, 16, np.uint16), ("a.tif", -20, 0.25, np.float32)],
)
def test_a_range_of_levels_keeps_the_contrast(tmp_path, name, black, step, kind):
    Image.fromarray((black + LEVELS.astype(float) * step).astype(kind)).save(tmp_path / name)
    levels = black, black + 255 * step
    assert images.survey_image(tmp_path / name).levels == pytest.approx(levels, abs=2 * step)
    np.testing.assert_array_equal(read_image(tmp_path / name, levels), RGB)


def test_twelve_bit_colour(tmp_path):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    colour = np.dstack([LEVELS, LEVELS[::-1], 255 - LEVELS])
    rows = b"".join(b"\0" + row.tobytes() for row in (colour * np.uint16(16)).astype(">u2"))
    header = b"IHDR" + struct.pack(">IIBB3x", 32, 24, 16, 2)
    chunks = map(chunk, (header, b"IDAT" + zlib.compress(rows), b"IEND"))
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))
    np.testing.assert_array_equal(read_image(tmp_path / "a.png", (0, 4080)), colour)
