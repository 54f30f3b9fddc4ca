"""An 8-bit RGB picture from any common image file."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, ImageOps, UnidentifiedImageError

from ddn_apps.data.files.text import read_bytes
from ddn_apps.errors import UserError

IMAGE_SUFFIXES = (
    *(".bmp", ".gif", ".jfif", ".jpeg", ".jpg", ".pbm"),
    *(".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"),
)
MAX_PIXELS = 250_000_000  # phone cameras reach 200 million

# Content decides among these. Pillow knows more, and runs another program for some of them.
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP")


def read_image(path: Path) -> Image.Image:
    """The picture, fully decoded, upright, and on white where it is transparent."""
    content = read_bytes(path)
    if not content:
        raise UserError(f"{path}: is empty")
    try:
        with _strict_pillow():
            return _decode(path, content)
    except UserError:
        raise
    except UnidentifiedImageError as error:
        raise UserError(f"{path}: is damaged, or is none of {', '.join(_FORMATS)}") from error
    except Exception as error:  # Pillow's decoders raise many kinds
        raise UserError(f"{path}: is cut off or damaged ({error})") from error


@contextmanager
def _strict_pillow() -> Iterator[None]:
    """Our pixel limit for Pillow's, and no half images even if another library allowed them."""
    settings = Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES
    Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = None, False
    try:
        with warnings.catch_warnings(action="ignore"):  # about metadata that is not used
            yield
    finally:
        Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES = settings


def _decode(path: Path, content: bytes) -> Image.Image:
    header = Image.open(io.BytesIO(content), formats=_FORMATS)
    if header.width * header.height > MAX_PIXELS:
        raise UserError(
            f"{path}: has {header.width} × {header.height} pixels; the limit is {MAX_PIXELS:,}. "
            "Scale it down"
        )
    header.verify()  # PNG's checksums, which decoding skips. It leaves the image unusable.
    image: Image.Image = Image.open(io.BytesIO(content), formats=_FORMATS)
    image.load()
    with suppress(Exception):  # damaged EXIF data does not spoil the pixels
        ImageOps.exif_transpose(image, in_place=True)
    if image.mode.startswith(("I", "F")):
        image = _eight_bit_grey(path, image)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("RGB")
    image.info.clear()  # the orientation and transparency are applied, and must not be again
    return image


def _eight_bit_grey(path: Path, image: Image.Image) -> Image.Image:
    """Scale deep grey levels, which Pillow's own conversion would clip at 255."""
    levels = np.asarray(image, dtype=np.float32)
    white = 1 if image.mode == "F" else 65535
    if not 0 <= levels.min() <= levels.max() <= white:
        raise UserError(
            f"{path}: has levels from {levels.min():g} to {levels.max():g}, outside 0 to {white}, "
            "so black and white are unknown; save it with 8 or 16 bits"
        )
    if "transparency" in image.info:
        levels = np.where(levels == image.info["transparency"], white, levels)
    return Image.fromarray(np.rint(levels * (255 / white)).astype(np.uint8))
