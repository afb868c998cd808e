"""The facts of a band, in the one form that tables, files, cubes and rows share."""

from typing import Any, NamedTuple

# Why a band is no feature unless it is asked for.
ALPHA = "alpha, used as a mask"
DOUBTFUL_ALPHA = "tagged as alpha, though its values look like data such as near infrared"
BAD_BAND = "marked as bad in the header"
CLOUD_LAYER = "a cloud layer"
UNUSUAL = "not among the product's usual bands"
# What a cloud layer says of a pixel. Where pixels are merged, the greatest wins.
CLEAR, SHADOW, CLOUD, FILL = range(4)


class Feature(NamedTuple):
    """A feature, and what its stored numbers mean: physical = stored·gain + offset."""

    name: Any = None
    description: str | None = None
    aside: str | None = None  # why it is left out, unless it is asked for
    nodata: tuple[float, ...] = ()
    invalid: tuple[float, ...] = ()  # what stands for values outside its valid range
    gain: float = 1.0
    offset: float = 0.0
    place: int = 0  # rises in the order in which the input has them
    other_names: tuple[str, ...] = ()  # a product's, among which is the band's own number
    wavelength: float | None = None  # in nanometres
    units: str | None = None
    date: str | None = None  # in a stack

    @property
    def band_name(self) -> str:
        """Its name, without any date."""
        return str(self.name).removesuffix(f":{self.date}") if self.date else str(self.name)

    @property
    def is_numbered(self) -> bool:
        """Whether its name says nothing but its place in a file."""
        return str(self.name).partition(":")[0].isdecimal()

    def at(self, date: str) -> "Feature":
        """The feature that is this band at one date."""
        is_telling = self.description and self.is_numbered
        description = f"{self.description}:{date}" if is_telling else None
        return self._replace(
            name=f"{self.name}:{date}", description=description, wavelength=None, date=date
        )

    def as_physical(self) -> "Feature":
        """The feature once its scale has been applied, and its gaps are NaN."""
        return self._replace(nodata=(), invalid=(), gain=1.0, offset=0.0)
