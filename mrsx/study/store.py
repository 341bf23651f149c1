"""Zarr stores: cohorts and results alike. They open with plain `xarray.open_zarr`."""

import os
import re
import shutil
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fsspec
import xarray as xr

from mrsx.errors import input_error
from mrsx.schema.cohort import with_loaded_coords
from mrsx.schema.core import CHUNK_BYTES
from mrsx.text import PathLike

FORMAT_VERSION = 1
VERSION_KEY, COMPLETE_KEY = "mrsx_format_version", "mrsx_complete"
_BUCKETS = ("s3", "s3a", "gs", "gcs")  # protocols
_WITH_PATHS = ("basis", "basis_files", "anatomy_files", "catalog_basis", "unreadable")  # attributes
# From a root to the last slash. A folder's name may hold spaces, but does not end with one.
_FOLDERS = re.compile(
    r"""(?<![^\s"'(])(?:/|[A-Za-z]:\\+)(?:(?:(?![.;] )[^/\\:"\n]){0,255}[^/\\:"\s](?:/|\\+(?![u"])))+"""
)


def is_url(place: object) -> bool:
    return isinstance(place, str) and "://" in place


def is_in_bucket(place: object) -> bool:
    return is_url(place) and str(place).partition("://")[0] in _BUCKETS


def is_store(place: Any) -> bool:
    if is_url(place):
        return True
    return isinstance(place, str | os.PathLike) and any(
        os.path.isfile(Path(place, n)) for n in ("zarr.json", ".zgroup")
    )


def file_system(url: str) -> Any:
    """That of a URL. It remembers no listings, since other processes write there too."""
    return fsspec.core.url_to_fs(url, use_listings_cache=False)[0]


def check_bucket(url: str) -> None:
    """Say in words why an object store cannot be used, before any work is done for it."""
    protocol, _, path = url.partition("://")
    try:
        file_system(url).ls(f"{protocol}://{path.partition('/')[0]}" if protocol in _BUCKETS else url)
    except ImportError as error:
        fix = 'Install it with: pip install "mrsx[s3]".' if protocol in ("s3", "s3a") else "Install that."
        raise input_error(url, f"its protocol needs another package ({error}).", fix) from None
    except FileNotFoundError:
        if protocol in _BUCKETS:
            raise input_error(url, "there is no such bucket.", "Check its name, or make it first.") from None
    except PermissionError:
        if not _may_list(url):  # a key can be limited to one prefix of a bucket
            raise input_error(url, "access is refused.", "Check the credentials, and what they allow.") from None
    except Exception as error:  # each client has errors of its own
        fix = "Check the address and the credentials. For S3 they are set as for the AWS tools."
        raise input_error(url, f"it cannot be reached ({str(error).splitlines()[0][:200]}).", fix) from None


def _may_list(url: str) -> bool:
    try:
        file_system(url).ls(url)
    except FileNotFoundError:
        return True
    except PermissionError:
        return False
    return True


def without_folders(text: str) -> str:
    """Each absolute path cut down to its last name. Results get shared, and folders are often named after patients.

    >>> without_folders("/data/Jane Doe/scan.nii: it is empty. See /data/b.nii. Or tNAA/tCr.")
    'scan.nii: it is empty. See b.nii. Or tNAA/tCr.'
    """
    return _FOLDERS.sub("", text)


def shareable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of results, with no path of this machine."""
    kept = {key: value for key, value in attrs.items() if key != "store"}
    return {key: without_folders(value) if key in _WITH_PATHS else value for key, value in kept.items()}


def storable(ds: xr.Dataset) -> xr.Dataset:
    """With stale encodings dropped, strings of any length, and chunks that never span subjects."""
    out = ds.drop_encoding()
    texts = {name: v.astype(object) for name, v in out.variables.items() if v.dtype.kind in "UT"}
    out = out.assign_coords({n: v for n, v in texts.items() if n in out.coords})
    out = out.assign({n: v for n, v in texts.items() if n not in out.coords})
    for name in out.data_vars:
        variable = out.variables[name]
        if variable.dtype.kind == "O" or not variable.size:
            continue
        per_voxel = variable.nbytes / variable.sizes.get("subject", 1) / variable.sizes.get("voxel", 1)
        voxels = max(1, int(CHUNK_BYTES // per_voxel))
        if variable.chunks and "voxel" in variable.dims:
            voxels = min(voxels, max(variable.chunksizes["voxel"]))
        chunks = {
            dim: min(size, {"subject": 1, "voxel": voxels}.get(str(dim), size)) for dim, size in variable.sizes.items()
        }
        if variable.chunks:
            out[name] = variable.chunk(chunks)
        out.variables[name].encoding = {"chunks": tuple(chunks.values())}
    return out


@contextmanager
def quiet_zarr() -> Iterator[None]:
    """Consolidated metadata is an extension of Zarr 3 that xarray expects, and that zarr warns of."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        yield


def mark_complete(place: str, **attrs: Any) -> None:
    """Missing chunks read as fill, so only this mark, written last, tells that a store is whole."""
    import zarr

    zarr.open_group(place, mode="r+").attrs.update({VERSION_KEY: FORMAT_VERSION, COMPLETE_KEY: True, **attrs})
    with quiet_zarr():
        zarr.consolidate_metadata(place)


def _write(ds: xr.Dataset, place: str) -> None:
    out = storable(ds).assign_attrs({VERSION_KEY: FORMAT_VERSION, COMPLETE_KEY: False})
    out.to_zarr(place, mode="w", zarr_format=3, consolidated=False)
    mark_complete(place)


def swap_in(new: Path, path: Path) -> None:
    """Put a finished folder in the place of another."""
    old = path.with_name(f".{path.name}.old")
    shutil.rmtree(old, ignore_errors=True)
    if path.exists():
        path.rename(old)
    new.rename(path)
    shutil.rmtree(old, ignore_errors=True)


def _is_read_by(ds: xr.Dataset, place: str) -> bool:
    lazy = any(variable.chunks is not None for variable in ds.variables.values())
    return lazy and ds.attrs.get("store") == place


def _attributes_to_save(ds: xr.Dataset) -> dict[str, Any]:
    """A cohort keeps the paths of its basis files, which it needs for the fit."""
    if "fid" not in ds:
        return shareable(ds.attrs)
    return {key: value for key, value in ds.attrs.items() if key != "store"}


def save(ds: xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Compute a cohort or a result, chunk by chunk, into a Zarr store at a path or an fsspec URL.

    Only a store is ever replaced, only with `overwrite`, and never the one that `ds` is read from.

    Parameters
    ----------
    ds : a cohort, or the result of a fit or a method.
    path : the store to write, such as "cohort.zarr" or "s3://bucket/cohort.zarr".
    overwrite : False by default. True replaces a store that is there.

    Returns
    -------
    None. Open a cohort again with `open_cohort`, and a result with `read_results`.
    """
    place = str(path) if is_url(path) else os.path.realpath(os.path.expanduser(path))
    if is_url(path):
        check_bucket(place)
    system, inner = fsspec.core.url_to_fs(place, use_listings_cache=False)
    if system.exists(inner) and (system.isfile(inner) or system.ls(inner)):
        if not system.exists(f"{inner}/zarr.json"):
            raise input_error(path, "it exists and is not a Zarr store.", "Give another path.")
        if _is_read_by(ds, place):
            raise input_error(
                path, "the Dataset is being read from this store.", "Give another path, or load it first."
            )
        if not overwrite:
            raise input_error(path, "it exists.", "Give another path, or overwrite=True (--overwrite).")
    ds = ds.drop_attrs(deep=False).assign_attrs(_attributes_to_save(ds))
    if is_url(path):
        return _write(ds, place)
    final = Path(place)
    partial = final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        _write(ds, str(partial))
        swap_in(partial, final)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _loaded(ds: xr.Dataset) -> xr.Dataset:
    ds = with_loaded_coords(ds)
    texts = {name: ds.variables[name].astype(object) for name in ds.coords if ds[name].dtype.kind in "UT"}
    ds = ds.assign_coords(texts).drop_encoding()
    ds.attrs = {key: value for key, value in ds.attrs.items() if key not in (VERSION_KEY, COMPLETE_KEY)}
    return ds


def open_group(place: str, group: str | None = None) -> xr.Dataset:
    """As `open_store`, but with no checks, for a store that is still being written."""
    return _loaded(xr.open_zarr(place, group=group, consolidated=False, decode_timedelta=False))


def open_store(path: PathLike, group: str | None = None) -> xr.Dataset:
    """Lazy variables, and coordinates in memory."""
    place = str(path) if is_url(path) else os.path.realpath(os.path.expanduser(path))
    if is_in_bucket(place):
        check_bucket(place)
    try:
        root = xr.open_zarr(place, consolidated=False, decode_timedelta=False)
        ds = xr.open_zarr(place, group=group, consolidated=False, decode_timedelta=False) if group else root
    except (OSError, ValueError, KeyError, ImportError) as error:
        raise input_error(path, f"it cannot be opened as a Zarr store ({error}).", "Check the path.") from None
    version = root.attrs.get(VERSION_KEY)
    if not isinstance(version, int):
        raise input_error(path, "mrsx did not write this store.", "Open it with xarray, and use from_array.")
    if version > FORMAT_VERSION:
        cause = f"it has format version {version}, and this mrsx reads {FORMAT_VERSION}."
        raise input_error(path, cause, "Upgrade mrsx.")
    if not root.attrs.get(COMPLETE_KEY):
        raise input_error(path, "it is incomplete: its writing was cut short.", "Write it again.")
    return _loaded(ds).assign_attrs(store=place)
