"""Group files into frames: each image with the weight, mask and PSF files that lie beside it."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from lensblend.io.archives import ARCHIVES, Archive, FileNames
from lensblend.io.files import FRAME_ENDING, CompanionFile, FrameFile, Role

_ROLE_WORDS: dict[Role, str] = {
    "error": r"err(ors?)?|sig(ma)?|unc(ert)?|rms|noise",
    "variance": r"var(iance)?",
    "weight": r"weights?|wht|wgt|wt|ivar|invvar",
    "mask": r"mask|msk(img)?|flags?|bpm|dq",
    "psf": r"psf",
}
_IMAGE_WORD = re.compile(r"[._-](sci(img)?|ima?ge?|dr[zc])$")

_ByProduct = dict[tuple[tuple[str, str], str], Path]  # by the `exposure` and the `word` of a `_Product`


@dataclass(frozen=True)
class GroupedFiles:
    """A run's files, sorted by their names alone.

    Attributes:
        frames: Those that hold frames, each with its companions.
        passed_over: The names of an archive's other products for the exposures that have a frame among these.
        refused: For the other files that are no frames, the reason, by name.
    """

    frames: list[FrameFile] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)


class _Product(NamedTuple):
    """A file whose name is an archive's."""

    archive: Archive
    names: FileNames
    word: str  # that tells it from the exposure's other files
    exposure: tuple[str, str]  # the rest of its name, before and after that word


def group_files(files: Sequence[FrameFile]) -> GroupedFiles:
    """Give each frame the files that describe it, whether they are listed or not, and take those out of the list.

    An archive's files are known by its own names. Otherwise the weight of `a.fits` or `a_sci.fits` is `a.weight.fits`,
    `a_wht.fits` or the like.
    """
    folders = {folder: _Folder.read(folder) for folder in {file.path.parent for file in files}}
    products = {file.path: product for file in files if (product := _product(file.path.name))}
    # An archive's names are unique, so its files belong together even if they were sorted into folders by kind.
    anywhere = {(product.exposure, product.word): path for path, product in products.items()}
    with_companions = [
        replace(file, companions=folders[file.path.parent].companions_of(file.path, anywhere)) for file in files
    ]
    taken = {companion.path for file in with_companions for companion in file.companions}

    grouped = GroupedFiles()
    for file in with_companions:
        if file.path in taken:
            continue
        product = products.get(file.path)
        if product is None:
            grouped.frames.append(file)
            continue
        best = next((word for word in product.names.frames if (product.exposure, word) in anywhere), None)
        if product.word == best:
            grouped.frames.append(file)
        elif best is not None:
            grouped.passed_over.append(file.name)
        else:
            what = product.names.others.get(product.word, "no frame")
            wanted = next(iter(product.names.frames)) or "image"
            grouped.refused[file.name] = (
                f"it is the {product.word.lstrip('.')} file from {product.archive.name}, which is {what}. Download the "
                f"{wanted} files"
            )
    return grouped


@dataclass(frozen=True)
class _Folder:
    """The files in one folder that may describe a frame.

    Attributes:
        by_stem: Those whose names end in a role's word, by the rest of their names.
        by_product: An archive's files, by their exposure and their product's word.
    """

    by_stem: dict[str, list[CompanionFile]]
    by_product: _ByProduct

    @classmethod
    def read(cls, folder: Path) -> _Folder:
        """List the folder. One that cannot be listed has no companions."""
        names = []
        with suppress(OSError):
            names = sorted(filter(FRAME_ENDING.search, os.listdir(folder)))  # noqa: PTH208
        by_stem = defaultdict(list)
        by_product = {}
        for name in names:
            if product := _product(name):
                by_product[product.exposure, product.word] = folder / name
            for role, words in _ROLE_WORDS.items():
                if match := re.fullmatch(rf"(?P<stem>.+)[._-]({words})", _stem(name)):
                    by_stem[match["stem"]].append(CompanionFile(role, folder / name))
        return cls(by_stem, by_product)

    def companions_of(self, path: Path, anywhere: _ByProduct) -> tuple[CompanionFile, ...]:
        """The files that describe one of the folder's frames. An archive's may also be among those `anywhere`."""
        stem = _stem(path.name)
        found = list(self.by_stem.get(stem) or self.by_stem.get(_IMAGE_WORD.sub("", stem), []))
        if product := _product(path.name):
            for word, role in product.names.frames.get(product.word, {}).items():
                key = product.exposure, word
                if beside := self.by_product.get(key) or anywhere.get(key):
                    found.append(CompanionFile(role, beside))
        return tuple(dict.fromkeys(found))


def _stem(name: str) -> str:
    return FRAME_ENDING.sub("", name).lower()


def _product(name: str) -> _Product | None:
    """What a file's name says, if it is one of an archive's."""
    for archive in ARCHIVES:
        if archive.files and (match := archive.files.product(name)):
            start, end = match.span("product")
            return _Product(archive, archive.files, match["product"], (name[:start].lower(), _stem(name[end:])))
    return None
