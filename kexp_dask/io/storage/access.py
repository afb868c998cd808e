"""The options with which inputs are reached, carried from where one is opened to each read."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

Options = Mapping[str, Any]

# None outside the reading of an input: an output is never written anonymously.
_OPTIONS: ContextVar[Options | None] = ContextVar("storage_options", default=None)
_ALIASES = {"s3a": "s3", "https": "http", "gs": "gcs"}
_PROTOCOLS = ("s3", "http", "gcs", "abfs", "az", *_ALIASES)
# One input can name both a server and a bucket, and the server's client refuses the bucket's keys.
_OF_HTTP = ("headers", "ssl", "auth", "cookies", "proxy", "params", "timeout", "client_kwargs")
_SECRET_NAME = re.compile("key|secret|token|password|credential|headers|cookies|string", re.I)
_OF_BOTO = ("endpoint_url", "region_name", "verify", "aws_access_key_id")


@contextmanager
def accessing(options: Options | None) -> Iterator[None]:
    """Meanwhile, file systems are made with fsspec's `options`, or as an outer call has them."""
    if not isinstance(options, Mapping | None):
        raise ValueError(f"storage_options must be a dict, got a {type(options).__name__}")
    token = _OPTIONS.set((_OPTIONS.get() or _from_environment()) if options is None else options)
    try:
        yield
    finally:
        _OPTIONS.reset(token)


def options_for(url: str) -> dict[str, Any]:
    """The current options, as far as they are meant for the file system of `url`."""
    if (given := _OPTIONS.get()) is None:
        return {}
    protocol = url.partition("://")[0].lower()
    protocol = _ALIASES.get(protocol, protocol)
    options = {key: value for key, value in given.items() if key not in _PROTOCOLS}
    if protocol == "http":
        options = {key: value for key, value in options.items() if key in _OF_HTTP}
        if options.get("client_kwargs", {}).keys() & _OF_BOTO:
            del options["client_kwargs"]
    elif protocol == "gcs" and options.pop("anon", False):
        options["token"] = "anon"
    for key in given.keys() & _PROTOCOLS:
        options |= given[key] if _ALIASES.get(key, key) == protocol else {}
    has_keys = options.keys() & {"key", "profile", "username"}
    return (
        _from_environment().get("s3", {}) | options
        if protocol == "s3" and not has_keys
        else options
    )


def without_secrets(message: str) -> str:
    """A storage client may quote the keys that it was given."""
    pending: list[tuple[str, Any]] = [("", _OPTIONS.get())]
    for name, value in pending:
        if isinstance(value, Mapping):
            pending += [(f"{name} {key}", item) for key, item in value.items()]
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(name):
            message = message.replace(value, "…")
    return message


@dataclass(frozen=True)
class WithAccess:
    """A function that runs, on any worker, with the options that held when it was made."""

    function: Callable[..., Any]
    options: Options | None = field(default_factory=lambda: _captured(), repr=False)

    def __call__(self, *arguments: Any) -> Any:
        with accessing(self.options):
            return self.function(*arguments)


def _captured() -> Options:
    """With this process's environment folded in, since a worker's may lack it."""
    return {**(_OPTIONS.get() or {}), "s3": options_for("s3://")}


def _from_environment() -> dict[str, Any]:
    """GDAL's variables, which s3fs does not know."""
    s3 = {}
    if os.environ.get("AWS_NO_SIGN_REQUEST", "").lower() in ("yes", "true", "on", "1"):
        s3["anon"] = True
    if os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester":
        s3["requester_pays"] = True
    return {"s3": s3}
