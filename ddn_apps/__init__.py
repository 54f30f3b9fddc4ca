"""Learning end to end with declarative layers: robust pooling and optimal transport."""

from pathlib import Path

# Without symbolic links, as on Windows, Git checks out `layers`, `data` and `configs` as text.
if Path(__file__).with_name("layers").is_file():
    __path__.append(str(Path(__file__).parents[1]))
