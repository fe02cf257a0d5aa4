"""Which frames and settings a run uses: those that it is given, or those that its output folder remembers."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lensblend.engine.manifest import Manifest, Place
from lensblend.engine.storage import write_text
from lensblend.engine.workspace import WORK
from lensblend.errors import InputError
from lensblend.io.text import read_text
from lensblend.settings.base import absolute
from lensblend.settings.given import tables_of
from lensblend.settings.loader import load_settings, parse_settings, settings_from
from lensblend.settings.models import ModelSettings
from lensblend.settings.schema import Settings

SETTINGS_COPY = Path(WORK, "settings.toml")
FOUND_MODELS = Path("search", "models.toml")  # what `lensblend search` found

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Setup:
    """The frames and the settings of a run."""

    frames: tuple[Path, ...]  # empty where the settings name them
    config: Path | None
    text: str  # of the settings file
    found_models: dict[str, ModelSettings] = field(default_factory=dict)
    tables: dict[str, Any] | None = None  # in the place of a settings file: a program's dict, with absolute paths

    @classmethod
    def remembered(cls, root: Path, *, with_found_models: bool = True) -> Setup:
        """Those of the last run in that output folder, with the settings file as it is now."""
        setup = cls._remembered(root)
        return setup._with_found_models(root) if with_found_models else setup

    @classmethod
    def _remembered(cls, root: Path) -> Setup:
        """What the folder's manifest names. Its copy of the settings serves if their file is gone."""
        manifest = Manifest.read(root)
        frames = tuple(manifest.find(place, root) for place in manifest.frames)
        if manifest.settings is None:
            return cls(frames, None, "", tables=manifest.tables)
        config = manifest.find(manifest.settings, root)
        if config.exists() or not (root / SETTINGS_COPY).exists():
            return cls(frames, config, read_text(config))
        log.warning("The settings file %s is gone. Using its copy, %s.", config, root / SETTINGS_COPY)
        return cls(frames, config, read_text(root / SETTINGS_COPY))

    @classmethod
    def given(cls, frames: Sequence[str | Path], config: Path | Mapping[str, Any] | None, root: Path) -> Setup:
        """With no frames given or in the settings, the output folder's serve; with nothing given, its settings too."""
        manifest = Manifest.read_or_new(root)
        if not frames and config is None and (manifest.frames or manifest.settings or manifest.tables):
            return cls.remembered(root)
        if config is None and manifest.settings:
            log.warning("No settings file is given, so the defaults replace %s.", manifest.settings.absolute)
        if config is None and manifest.tables:
            log.warning("No settings are given, so the defaults replace those of the last run.")
        setup = cls._new(tuple(map(absolute, frames)), config)._with_found_models(root)
        if setup.settings().frames:
            return setup
        if not manifest.frames:
            raise InputError('No frames are given. Name their folder, or put frames = "folder" in the settings file.')
        return replace(setup, frames=tuple(manifest.find(place, root) for place in manifest.frames))

    @classmethod
    def _new(cls, frames: tuple[Path, ...], config: Path | Mapping[str, Any] | None) -> Setup:
        """The setup of these frames, with a settings file, a dict of its tables, or no settings."""
        if isinstance(config, Mapping):
            checked = settings_from(tables_of(config))
            return cls(frames, None, "", tables=checked.model_dump(mode="json", exclude_unset=True))
        return cls(frames, absolute(config), read_text(config)) if config else cls(frames, None, "")

    def _with_found_models(self, root: Path) -> Setup:
        """The same, with the models that `lensblend search` left in that output folder."""
        if not (root / FOUND_MODELS).exists():
            return self
        found = load_settings(root / FOUND_MODELS)
        models = found.models if "models" in found.model_fields_set else {}
        log.info("Models from the search, in %s: %s", root / FOUND_MODELS, ", ".join(models) or "none")
        return replace(self, found_models=models)

    def settings(self) -> Settings:
        """The settings, with these frames and the models that a search found."""
        settings = parse_settings(self.text, self.config) if self.config else settings_from(self.tables or {})
        if found := {name: model for name, model in self.found_models.items() if name not in settings.models}:
            settings = settings.model_copy(update={"models": settings.models | found})
        return settings.model_copy(update={"frames": self.frames}) if self.frames else settings

    def remember(self, root: Path) -> Manifest:
        """Note them in the output folder, for the commands that follow."""
        manifest = Manifest.read_or_new(root)
        manifest.root = str(root.resolve())
        manifest.frames = [Place.of(source, root) for source in self.frames]
        manifest.settings = Place.of(self.config, root) if self.config else None
        manifest.tables = self.tables
        manifest.write(root)
        write_text(root / SETTINGS_COPY, self.text)
        return manifest
