"""What is known of a publisher's table as a whole. `surveys` has the entries."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from lensblend.data.arrays import Array
from lensblend.io.tables.columns import Columns
from lensblend.io.tables.headings import Values


@dataclass(frozen=True)
class Measurement:
    """A column of the star's light. Names are as `Columns.first_of` takes them: "a|b" is a, or else b.

    Attributes:
        value: The name of the magnitudes or fluxes.
        error: The name of their 1σ errors.
        kind: Which they are.
        factor: Gives what each row's flux is to be multiplied by, shape (rows,): its zero point, or the sign of a
            difference magnitude. NaN marks a row as failed.
        note: A phrase for the reader on what `factor` does.
        needs: The name of a further column that `factor` reads.
        estimate_errors: For a survey that gives none, turns the column `error` into errors, shape (rows,).
        warning: What the user must know of these measurements. It follows the file's name.
    """

    value: str
    error: str
    kind: Values = "fluxes"
    factor: Callable[[Columns], Array] | None = None
    note: str = ""
    needs: str = ""
    estimate_errors: Callable[[Array], Array] | None = None
    warning: str = ""

    def is_in(self, table: Columns) -> bool:
        """Whether the table has these columns."""
        return all(table.has(names) for names in (self.value, self.error, self.needs) if names)


@dataclass(frozen=True)
class Layout:
    """One publisher's conventions. What an entry leaves out is worked out from the table's names, as for any table.

    Attributes:
        name: For messages.
        needs: The names of columns, besides those of a measurement, that mark a table as this publisher's.
        test: A further test of the table, where names are not enough.
        measurements: The best first. A table of this layout has at least one of them.
        time: The name of the dates' column.
        time_zero: The Julian date from which shortened dates count, unless their own heading says otherwise.
        barycentric: Whether the dates are those at the solar system's barycentre, whatever their name.
        flux_sign: −1 if the fluxes fall as the star brightens.
        band: Of these measurements, where a table gives each band columns of its own.
        quality: By a column's name, the test that its cell passes in a good row. A blank cell is not tested.
        series: The name of a column whose rows share a zero of flux only where it has one value.
    """

    name: str = ""
    needs: tuple[str, ...] = ()
    test: Callable[[Columns], bool] | None = None
    measurements: tuple[Measurement, ...] = ()
    time: str = ""
    time_zero: float | None = None
    barycentric: bool = False
    flux_sign: int = 1
    band: str = ""
    quality: Mapping[str, Callable[[str], bool]] = field(default_factory=dict)
    series: str = ""

    def fits(self, table: Columns) -> bool:
        """Whether a table is of this layout."""
        return (
            all(map(table.has, self.needs))
            and (self.test is None or self.test(table))
            and (not self.measurements or any(measurement.is_in(table) for measurement in self.measurements))
        )
