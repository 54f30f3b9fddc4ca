"""Process-wide settings, which the command line makes and the library never does."""

import ctypes
import logging
import platform
import warnings

# Lightning's advice that does not apply here, by the start of each message.
NOISE = (
    r".*does not have many workers",
    r".*is smaller than the logging interval",
    r"You're resuming from a checkpoint that ended before the epoch ended",
    r"It is recommended to use `self.log",
    r"Found \d+ module\(s\) in eval mode",
    r"Trying to infer the `batch_size`",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
)
RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4


def prepare() -> None:
    """Call this after Lightning is imported, since it sets its own log level then."""
    quieten_libraries()
    keep_freed_memory()


def quieten_libraries() -> None:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)
    for message in NOISE:
        warnings.filterwarnings("ignore", message)


def keep_freed_memory() -> None:
    """Stop glibc from returning big blocks, whose page faults can halve a CPU's training speed."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(M_MMAP_MAX, 0)
        libc.mallopt(M_TRIM_THRESHOLD, 2**31 - 1)
