"""Paths and URLs: finding their file system, and naming them without their secrets."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any
from urllib.parse import urlsplit
from urllib.request import getproxies, proxy_bypass

from kexp_dask._optional import require
from kexp_dask.io.storage.access import options_for, without_secrets

Location = str | os.PathLike[str]

ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray")
_HTTP_ABSENT, _HTTP_REFUSED = (400, 404, 410), (401, 403)
# Servers that may not list their files also answer "forbidden" for one that is not there.
_LOGIN = (
    "If the address is right, it needs a login: give credentials in ~/.netrc, or a token in "
    "storage_options' headers, or sign the link again."
)
_KEYS = (
    "If the address is right, it needs a login: give credentials that may {} it, or see "
    "--anonymous and --requester-pays."
)

# A secret key may hold slashes, but "host:8080/a@b" holds no key.
_USER = re.compile(r"(?<=://)[^\s'\"/:]*(:(?!\d+/)[^\s'\"]*)?@")
_DRIVE = re.compile(r"/?([A-Za-z]:[/\\].*)", re.DOTALL)
_QUERY = re.compile(r"(://[^\s'\"?]*)\?[^\s'\"]*")


def redact(path: Location) -> str:
    """A path, a URL or a text that holds URLs, without user, password or query string."""
    return _QUERY.sub(r"\1", _USER.sub("", os.fspath(path)))


def is_url(path: Location) -> bool:
    """Whether `path` is somewhere other than the local disk."""
    text = os.fspath(path)
    return "://" in text and not text.startswith("file://") and not _DRIVE.fullmatch(text)


def slashed(path: Location) -> str:
    """`path` with / between its parts, which Windows, GDAL and fsspec all understand.

    Locations are split and joined in this form only.
    """
    text = os.fspath(path)
    return text if is_url(text) else text.replace(os.sep, "/")


def absolute(path: Location) -> str:
    """`path` in a form that holds on a worker with another working directory, and `slashed`."""
    text = os.fspath(path)
    if is_url(text):
        return text.rstrip("/")
    text = text.removeprefix("file://")
    if os.name == "nt" and (on_drive := _DRIVE.fullmatch(text)):  # as in file:///C:/maps
        text = on_drive[1]
    # Not resolve(): a symbolic link keeps its own name and suffix.
    return slashed(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111


def pure_path(path: Location) -> PurePosixPath:
    """For taking the name of a path or URL apart. It holds none of a URL's secrets."""
    return PurePosixPath(redact(slashed(path)))


def suffix_of(path: Location) -> str:
    """The last suffix in lower case, such as ".tif"."""
    return pure_path(path).suffix.lower()


def filesystem(path: Location) -> tuple[Any, str]:
    """The fsspec file system of `path`, and the path within it."""
    import fsspec

    if os.fspath(path).startswith(("s3://", "s3a://")):
        require("s3fs", "s3", "Using s3:// URLs")
    return fsspec.core.url_to_fs(absolute(path), **fsspec_options(path))


def fsspec_options(path: Location) -> dict[str, Any]:
    if not is_url(path):
        return {}
    # A cached listing would hide what other processes have written since.
    options = {**options_for(os.fspath(path)), "use_listings_cache": False}
    is_http = os.fspath(path).lower().startswith(("http://", "https://"))
    return _heeding_environment(os.fspath(path), options) if is_http else options


def _heeding_environment(url: str, options: dict[str, Any]) -> dict[str, Any]:
    """Unlike curl and GDAL, aiohttp must be told to heed http_proxy and ~/.netrc."""
    client = options.get("client_kwargs", {})
    headers = [*(options.get("headers") or ()), *(client.get("headers") or ())]
    if "trust_env" in client or "authorization" not in (str(name).lower() for name in headers):
        return options | {"client_kwargs": {"trust_env": True, **client}}
    # It refuses a token if ~/.netrc has a login too, so then it is told the proxy alone.
    parts = urlsplit(url)
    proxy = None if proxy_bypass(parts.hostname or "") else getproxies().get(parts.scheme)
    return {"proxy": proxy, **options} if proxy and "proxy" not in client else options


def parent_and_name(location: str) -> tuple[str, str]:
    """Of an absolute location. The folder keeps a URL's query string, which may be its key."""
    if not is_url(location):
        return os.path.split(slashed(location))
    address, mark, query = location.partition("?")
    parent, _, name = address.rstrip("/").rpartition("/")
    return parent + mark + query, name


def joined(folder: str, name: str) -> str:
    if not is_url(folder):
        return slashed(os.path.join(folder, name))  # noqa: PTH118
    address, mark, query = folder.partition("?")
    return f"{address.rstrip('/')}/{name}{mark}{query}"


def open_stream(path: Location) -> Any:
    """For reading from the start: an API tells no size, and ignores ranges."""
    fs, inner = filesystem(path)
    return fs.open(inner, "rb", **{"block_size": 0} if "http" in fs.protocol else {})


def exists(path: Location) -> bool:
    fs, inner = filesystem(path)
    with naming_errors("read", path):
        return fs.exists(inner)


def is_zarr_store(fs: Any, path: str) -> bool:
    """Whether `path` is a Zarr array or group."""
    return any(fs.isfile(f"{path}/{name}") for name in ZARR_METADATA)


def file_info(fs: Any, path: str) -> dict[str, Any] | None:
    """What `fs` knows of a file, or None if it is absent. A failure to ask is no absence."""
    try:
        return dict(fs.info(path))
    except FileNotFoundError as error:
        # Over HTTP, fsspec gives this for a busy server and a dropped connection too.
        cause = error.__cause__
        is_http = "http" in fs.protocol and cause is not None
        if is_http and (status := getattr(cause, "status", None)) not in _HTTP_ABSENT:
            kind = PermissionError if status in _HTTP_REFUSED else OSError
            raise kind(str(cause) or type(cause).__name__) from cause
        return None


def check_file(path: Location) -> dict[str, Any]:
    """Refuse a missing or empty file. Returns its `info`, whose size may be None."""
    with naming_errors("read", path):
        info = file_info(*filesystem(path))
    if info is None:
        raise FileNotFoundError(f"Cannot read {redact(path)}: there is no such file.")
    if info["type"] == "directory":
        raise IsADirectoryError(
            f"{redact(path)} is a folder and not a Zarr store: name the files in it instead."
        )
    if info["size"] == 0:
        raise ValueError(f"{redact(path)} is empty (0 bytes): copy or download it again.")
    return info | {"size": info["size"] and int(info["size"])}


class FileError(OSError):
    """A failed read or write, whose message already names the file."""


@contextmanager
def naming_errors(action: str, path: Location, advice: str = "") -> Iterator[None]:
    """Turn any failure into an OSError that names `path` and none of its secrets.

    Codecs, GDAL and storage clients each raise their own kinds of exception, and the
    engine retries only OSError.
    """
    try:
        yield
    except (FileError, ImportError, MemoryError):
        raise
    except Exception as error:
        # rasterio says only "Read failed", and leaves GDAL's reason in the cause.
        cause = error.__cause__ if "previous exception" in str(error) else error
        reason = redact(str(cause) or type(cause).__name__).rstrip(".")
        if status := refusal_in(error):
            reason, advice = f"the server refuses access ({status})", _LOGIN
        elif isinstance(error, PermissionError) and is_url(path):
            advice = _KEYS.format(action)
        message = f"Cannot {action} {redact(path)}: {reason}. {advice}".rstrip()
        has_secrets = redact(path) != os.fspath(path) or message != without_secrets(message)
        message = without_secrets(message)
        raise FileError(message) from (None if has_secrets else error)


def refusal_in(error: BaseException | None) -> int | None:
    """The status with which a web server refused a request, if that caused `error`."""
    while error is not None and getattr(error, "status", None) not in _HTTP_REFUSED:
        error = error.__cause__
    return getattr(error, "status", None)
