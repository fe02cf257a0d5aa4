"""Which frames and settings a run uses: those that it is given, or those that its output folder remembers."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from lensblend.errors import InputError
from lensblend.marker import Marker, Place
from lensblend.settings.base import absolute
from lensblend.settings.loader import parse_settings
from lensblend.settings.schema import Settings
from lensblend.storage import write_text
from lensblend.text import read_text
from lensblend.workspace import WORK

SETTINGS_COPY = Path(WORK, "settings.toml")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Setup:
    frames: tuple[Path, ...]  # empty where the settings name them
    config: Path | None
    text: str  # of the settings file

    @classmethod
    def remembered(cls, root: Path) -> Setup:
        marker = Marker.read(root)
        frames = tuple(marker.find(place, root) for place in marker.frames)
        if marker.settings is None:
            return cls(frames, None, "")
        config = marker.find(marker.settings, root)
        if config.exists() or not (root / SETTINGS_COPY).exists():
            return cls(frames, config, read_text(config))
        log.warning("The settings file %s is gone. Using its copy, %s.", config, root / SETTINGS_COPY)
        return cls(frames, config, read_text(root / SETTINGS_COPY))

    @classmethod
    def given(cls, frames: Sequence[str | Path], config: Path | None, root: Path) -> Setup:
        """With no frames given or in the settings, the output folder's serve; with nothing given, its settings too."""
        marker = Marker.read_or_new(root)
        if not frames and config is None and (marker.frames or marker.settings):
            return cls.remembered(root)
        if config is None and marker.settings:
            log.warning("No settings file is given, so the defaults replace %s.", marker.settings.absolute)
        setup = cls(tuple(map(absolute, frames)), config and absolute(config), read_text(config) if config else "")
        if setup.settings().frames:
            return setup
        if not marker.frames:
            raise InputError('No frames are given. Name their folder, or put frames = "folder" in the settings file.')
        return cls(tuple(marker.find(place, root) for place in marker.frames), setup.config, setup.text)

    def settings(self) -> Settings:
        settings = parse_settings(self.text, self.config) if self.config else Settings()
        return settings.model_copy(update={"frames": self.frames}) if self.frames else settings

    def remember(self, root: Path) -> Marker:
        marker = Marker.read_or_new(root)
        marker.root = str(root.resolve())
        marker.frames = [Place.of(source, root) for source in self.frames]
        marker.settings = Place.of(self.config, root) if self.config else None
        marker.write(root)
        write_text(root / SETTINGS_COPY, self.text)
        return marker
