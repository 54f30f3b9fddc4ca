"""Where downloads and derived data are kept."""

import os
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    """The user's cache folder, or `DDN_APPS_CACHE` where that is set."""
    return Path(os.environ.get("DDN_APPS_CACHE") or platformdirs.user_cache_dir("ddn-apps"))
