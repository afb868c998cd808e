"""Checkpoints: the loop's state after each pass, with what is needed to know the fit again."""

import hashlib
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from kexp_dask.engine.data.source import Source
from kexp_dask.engine.loop import History, State
from kexp_dask.engine.start.survey import Survey
from kexp_dask.io.storage.atomic import check_output
from kexp_dask.io.storage.documents import DocumentKind, plain
from kexp_dask.io.storage.locations import Location, exists, redact

_KIND = DocumentKind("kexp-dask-checkpoint", 1, "checkpoint")
_ADVICE = "Delete it, or choose another path, to start afresh."
# Moments agree to this share of a feature's range across chunkings.
_MOMENT_ROUNDING = 1e-12
# What held before a parameter existed.
_EARLIER_DEFAULTS = {"missing": "skip", "quick": False}


class Fingerprint(NamedTuple):
    """Tells data sets apart, whatever their chunking: the moments see what the sample misses."""

    shape: list[int]
    sample_sha256: str
    weight: float
    moments: list[list[float]]  # least, greatest, mean and standard deviation of each feature

    @classmethod
    def of(cls, source: Source, found: Survey) -> "Fingerprint":
        sample, moments, _ = found
        assert moments is not None
        digest = hashlib.sha256(sample.tickets.astype("<u8").tobytes())
        digest.update(source.encoding.decode(sample.values).astype("<f8").tobytes())
        if sample.weights is not None:
            digest.update(sample.weights.astype("<f8").tobytes())
        table = np.where(
            moments.weight > 0, [moments.low, moments.high, moments.mean, moments.spread], 0
        )
        weight = float(moments.weight.max())
        return cls(plain(source.values.shape), digest.hexdigest(), weight, plain(table))

    def difference(self, other: "Fingerprint") -> str | None:
        if self.shape != other.shape:
            return f"its shape was {tuple(self.shape)}, and is now {tuple(other.shape)}"
        ours, theirs = np.array(self.moments, float), np.array(other.moments, float)
        margin = _MOMENT_ROUNDING * np.abs(ours).max(axis=0)
        if (
            self.sample_sha256 != other.sample_sha256
            or abs(self.weight - other.weight) > _MOMENT_ROUNDING * self.weight
            or np.any(np.abs(ours - theirs) > margin)
        ):
            return "the values or weights differ"
        return None


class Saved(NamedTuple):
    seed: int
    sample_size: int
    fingerprint: Fingerprint
    state: State
    sample_history: History


@dataclass(frozen=True)
class Checkpoint:
    path: Location
    parameters: dict[str, Any]  # those that change the result, in JSON's types

    def load(self) -> Saved | None:
        """What an earlier run of this fit left, if anything."""
        check_output(self.path, overwrite=True)
        if not exists(self.path):
            return None
        try:
            content = _KIND.read(self.path)
            with _KIND.parsing(self.path):
                earlier, saved = dict(content["parameters"]), _parse(content)
        except ValueError as error:
            raise ValueError(f"{error} {_ADVICE}") from error
        changes = [
            f"{name} was {earlier.get(name)!r:.60} and is now {value!r:.60}"
            for name, value in self.parameters.items()
            if earlier.get(name, _EARLIER_DEFAULTS.get(name, value)) != value
        ]
        if changes:
            raise ValueError(
                f"{redact(self.path)} is a checkpoint of a fit with other parameters: "
                f"{'; '.join(changes)}. {_ADVICE}"
            )
        return saved

    def check_data(self, saved: Saved, fingerprint: Fingerprint) -> None:
        if difference := saved.fingerprint.difference(fingerprint):
            raise ValueError(
                f"{redact(self.path)} is a checkpoint of other data: {difference}. {_ADVICE}"
            )

    def save(self, saved: Saved) -> None:
        content = {
            "parameters": self.parameters,
            "seed": saved.seed,
            "sample_size": saved.sample_size,
            "data": saved.fingerprint._asdict(),
            "state": asdict(saved.state),
            "sample_history": saved.sample_history,
        }
        _KIND.write(content, self.path)


def _arrays(lists: dict[str, Any]) -> dict[str, np.ndarray]:
    return {name: np.array(value, float) for name, value in lists.items()}


def _parse(content: dict[str, Any]) -> Saved:
    fields = content["state"]
    state = State(
        **fields
        | {
            "params": _arrays(fields["params"]),
            "fallback": fields["fallback"] and _arrays(fields["fallback"]),
            "history": tuple(map(tuple, fields["history"])),
            "counts": None if fields["counts"] is None else np.array(fields["counts"], np.int64),
        }
    )
    sample_history = tuple(map(tuple, content["sample_history"]))
    seed, sample_size = int(content["seed"]), int(content["sample_size"])
    return Saved(seed, sample_size, Fingerprint(**content["data"]), state, sample_history)
