"""A run's settings: their defaults and limits, and their TOML form."""

from fedecg.config.options import Options
from fedecg.config.recipe import SMALLEST_COHORT, Recipe
from fedecg.config.settings import Settings, parse_settings
from fedecg.config.tables import Table, anchor_paths, read_table

__all__ = [
    "SMALLEST_COHORT",
    "Options",
    "Recipe",
    "Settings",
    "Table",
    "anchor_paths",
    "parse_settings",
    "read_table",
]
