"""Which class a config stands for, found without importing it.

Each file in `configs/` names its class as `target`. Ours are looked up by name when they are built,
and never saved, so that they can move. A `target` in a config is therefore the user's own code.
"""

from ddn_apps.config import sources
from ddn_apps.config.sources import Settings
from ddn_apps.config.values import suggest
from ddn_apps.errors import UserError

REPLACEABLE = ("data", "model", "pool", "matcher")


def shipped_class(section: str, name: str) -> str:
    """The import path of the data set, pool or matcher that we ship under this name."""
    settings = _data_set(name) if section == "data" else sources.named(section, name)
    return str(settings[f"{section}.target"])


def shipped_task(data_name: str) -> str:
    return str(_data_set(data_name)["task"])


def experiment_settings(name: str) -> Settings:
    """What `experiment=NAME` sets."""
    settings = sources.named("experiment", name)
    if _is_ours("experiment", name, settings.get("data.target")):
        return {key: value for key, value in settings.items() if key not in ("data.target", "task")}
    return {"data.name": name} | settings if settings.get("data.target") else settings


def layer_settings(section: str, name: str) -> Settings:
    """What `pool=NAME` or `matcher=NAME` sets."""
    settings, key = sources.named(section, name), f"{section}.target"
    if not settings.get(key):
        raise UserError(f"configs/{section}/{name}.yaml must name its class, as {key}.")
    return settings | {key: None} if _is_ours(section, name, settings[key]) else settings


def is_about_class(key: str) -> bool:
    return key.endswith(".target") or ".args." in key


def _is_ours(group: str, name: str, target: str | None) -> bool:
    return name in sources.shipped_names(group) and str(target).startswith("ddn_apps.")


def _data_set(name: str) -> Settings:
    """A shipped data set is described by the experiment of the same name."""
    names = sources.shipped_names("experiment")
    settings = sources.named("experiment", name) if name in names else {}
    if "data.target" not in settings:
        raise UserError(
            f"data.name={name}: no such data set. {suggest(name, names)} "
            "For your own, set data.target."
        )
    return settings
