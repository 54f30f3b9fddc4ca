"""A run's settings: the schema, and how files and overrides are merged. Imports no torch."""

from ddn_apps.config.load import load_config, to_dict
from ddn_apps.config.schema import Config

__all__ = ["Config", "load_config", "to_dict"]
