"""Reading the samples of a lens's posterior that another code wrote."""

from __future__ import annotations

import io
import re
import unicodedata
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensblend.data.arrays import Array
from lensblend.errors import InputError
from lensblend.io import limits
from lensblend.io.tables.formats import read_numbers
from lensblend.io.text import read_bytes

# What MulensModel, pyLIMA, RTModel and the usual samplers call each column, in lower case and without marks.
_NAMES = {
    "t_0": r"t0",
    "u_0": r"u0",
    "t_E": r"te",
    "rho": r"rho|ρ",
    "s": r"s|sep|separation",
    "q": r"q|massratio",
    "alpha": r"(alpha|α)(deg|degrees|rad|radians)?",
    "pi_E_N": r"(pi|π)(en|n|enorth)",
    "pi_E_E": r"(pi|π)(ee|eeast)",
    "pi_E": r"(pi|π)e",
    "t_0_par": r"t0par",
    "t_eff": r"teff",
    "t_star": r"tstar",
    "weight": r"weights?|wt|w",
}
_UNIT = r"(days?|d|hjd)?"
_LOGARITHM = r"(?P<logarithm>log10|log|lg|ln)?"
_OTHER_EFFECTS = re.compile(
    r"dsdt|dalphadt|dszdt|gamma[123z]|v(para|perp|radial)|[tu]0[12]|delta[tu]0|xi\w+|[sq][23]1?|psi|(pi|π)e?(par|perp)"
    r"|[tu]center|tcaustic(in|out)|te(cos|sin)"
)
_NUMPY = (b"\x93NUMPY", b"PK\x03\x04")


@dataclass(frozen=True, eq=False)
class Chain:
    """Samples of a lens.

    Attributes:
        samples: Each parameter's values, shape (n,), under our names and in our units. Dates are as the file has them.
        weights: Shape (n,), or None if the file has none.
        description: A sentence on how the file was read.
    """

    samples: dict[str, Array]
    weights: Array | None
    description: str


@dataclass(frozen=True, eq=False)
class _Column:
    """A known column: its `label` in the file, and its `values`, shape (n,), with any logarithm undone."""

    label: str
    values: Array


def read_chain(path: Path, names: Sequence[str] | None = None) -> Chain:
    """Read a sampler's chain. Columns that are neither lens parameters nor weights, such as fluxes, are left out.

    Args:
        path: Any table that `read_numbers` opens, or NumPy's .npy or .npz, with a row for each sample.
        names: The names of its first columns, in order, if the file has none or others.

    Raises:
        InputError: The file cannot be read, or a column is in doubt or describes an effect that cannot be computed.
    """
    raw = read_bytes(path)
    table = _read_numpy(path, raw) if raw.startswith(_NUMPY) else read_numbers(path)
    if names:
        if len(names) > len(table) or len(set(names)) < len(names):
            raise InputError(f"{path} has {len(table)} columns of numbers. `columns` must name each at most once.")
        table = dict(zip(names, table.values(), strict=False))
    columns = _understood(path, table)
    if not columns.keys() - {"weight"}:
        raise InputError(
            f"{path} has no column named as a lens parameter, but {', '.join(list(table)[:8])}. Add a header, or name "
            'them in order, as in columns = ["t_0", "u_0", "t_E"].'
        )
    for column in columns.values():
        if not np.isfinite(column.values).all():
            row = np.isfinite(column.values).argmin() + 1
            raise InputError(f"{path}: sample {row} has no finite value of {column.label}. Remove that row.")

    read = ", ".join(column.label for column in columns.values())
    weights = columns.pop("weight", None)
    samples = _in_our_terms(path, columns)
    count = len(next(iter(samples.values())))
    description = f"{path.name} has {count} samples, of which the columns {read} were read."
    return Chain(samples, None if weights is None else weights.values, description)


def _read_numpy(path: Path, raw: bytes) -> dict[str, Array]:
    """The columns of a structured array, of a plain one by their numbers from 1, or of an archive's named arrays.

    A plain array's last axis is the parameters, so emcee's shape (steps, walkers, parameters) is read too.
    """
    try:
        loaded = np.load(io.BytesIO(raw), allow_pickle=False)
        if not isinstance(loaded, np.ndarray):
            if sum(member.file_size for member in loaded.zip.infolist()) > limits.MAX_TEXT_BYTES:
                raise ValueError("it unpacks to too much; thin the chain")
            arrays = dict(loaded)
            loaded = next(iter(arrays.values())) if len(arrays) == 1 else arrays
        if isinstance(loaded, np.ndarray) and loaded.dtype.names:
            loaded = {name: loaded[name] for name in loaded.dtype.names}
        elif isinstance(loaded, np.ndarray):
            loaded = {str(number): one for number, one in enumerate(loaded.reshape(-1, loaded.shape[-1]).T, start=1)}
        table = {name: values.astype(float).ravel() for name, values in loaded.items() if values.dtype.kind in "fiu"}
    except (ValueError, OSError, EOFError, IndexError, MemoryError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be read as NumPy's arrays of numbers: {error}") from None
    if len({values.size for values in table.values()}) != 1:
        raise InputError(f"{path} must hold one array for each parameter, all of one length, or a single table.")
    return table


def _bare(label: str) -> str:
    """A column's name in lower case, without underscores or other marks."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", label).lower())


def _understood(path: Path, table: Mapping[str, Array]) -> dict[str, _Column]:
    """The columns that have a meaning here, by the keys of `_NAMES`.

    `log` means base 10 for a parameter, as in pyLIMA, but base e for a weight, as in dynesty.
    """
    columns: dict[str, _Column] = {}
    for label, values in table.items():
        if _OTHER_EFFECTS.fullmatch(re.sub(r"^log(10)?", "", _bare(label))) and np.ptp(values) + abs(values[0]) > 0:
            raise InputError(
                f"{path} has a column {label}, of an effect or a parametrisation that lensblend does not compute. Give "
                "t_0, u_0, t_E and the others of docs/models.md, or give this model's best fit as a `table`."
            )
        for name, pattern in _NAMES.items():
            match = re.fullmatch(f"{_LOGARITHM}({pattern}){_UNIT}", _bare(label))
            if not match or (name in columns and match["logarithm"]):
                continue
            if name in columns and not re.match(r"log|lg|ln", _bare(columns[name].label)):
                raise InputError(f"{path} gives {name} twice, as {columns[name].label} and {label}. Remove one.")
            columns[name] = _Column(label, _without_logarithm(values, match["logarithm"], is_weight=name == "weight"))
    return columns


def _without_logarithm(values: Array, logarithm: str | None, *, is_weight: bool) -> Array:
    if logarithm is None:
        return values
    is_natural = logarithm == "ln" or (logarithm == "log" and is_weight)
    exponents = values - np.nanmax(values) if is_weight else values
    with np.errstate(over="ignore"):
        return np.exp(exponents) if is_natural else 10.0**exponents


def _in_our_terms(path: Path, columns: Mapping[str, _Column]) -> dict[str, Array]:
    """The lens parameters, from columns that may give t_eff or t_* in their place, or alpha in radians."""
    samples = {name: column.values for name, column in columns.items()}
    t_eff = samples.pop("t_eff", None)
    t_star = samples.pop("t_star", None)
    if "t_E" not in samples and t_eff is not None and "u_0" in samples:
        samples["t_E"] = np.abs(t_eff / samples["u_0"])
    if "t_E" not in samples and t_star is not None and "rho" in samples:
        samples["t_E"] = t_star / samples["rho"]
    for name, time in (("u_0", t_eff), ("rho", t_star)):
        if time is not None and name not in samples:
            if "t_E" not in samples:
                raise InputError(f"{path} gives {name} as a time, and has no column t_E to divide that by.")
            samples[name] = time / samples["t_E"]

    parallax = samples.pop("pi_E", None)
    if parallax is not None and "pi_E_E" not in samples:
        if "pi_E_N" not in columns or _bare(columns["pi_E_N"].label) != "pin":
            raise InputError(f"{path} has a column {columns['pi_E'].label}. Give the parallax as pi_E_N and pi_E_E.")
        samples["pi_E_E"] = parallax  # RTModel's piN and piE are north and east
    if "alpha" in samples and _is_in_radians(path, columns):
        samples["alpha"] = np.degrees(samples["alpha"])
    return samples


def _is_in_radians(path: Path, columns: Mapping[str, _Column]) -> bool:
    """Whether alpha is in radians: by its name, by its size, or because the other names are pyLIMA's."""
    alpha = columns["alpha"]
    if unit := re.search(r"deg|rad", _bare(alpha.label)):
        return unit[0] == "rad"
    if np.abs(alpha.values).max() > 2 * np.pi:
        return False
    if "q" in columns and _bare(columns["q"].label).endswith("massratio"):
        return True
    raise InputError(f"{path}: {alpha.label} may be in degrees or in radians. Name it alpha_deg or alpha_rad.")
