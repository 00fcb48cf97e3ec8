"""The objects of a store, which is a folder or a path in an S3 bucket."""

import contextlib
import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path

from freshrank.store.redis.errors import RefusedError, UnavailableError

_NO_FOLDER = errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST
_BAD_PATH = errno.ENAMETOOLONG, errno.ELOOP, errno.ENOENT


class StoreError(UnavailableError):
    """The store did not answer, or cannot store."""


class WrongStoreError(StoreError, RefusedError):
    """Waiting will not help: the store's URL or its login has to change."""


class Objects(ABC):
    """An object is read only after its `put` has returned, so that need not be atomic."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.refuses_writes = False  # whether one has failed since it was last probed

    @abstractmethod
    def put(self, name: str, data: bytes) -> None:
        """Once it returns, a power cut does not lose the object."""

    @abstractmethod
    def get(self, name: str) -> bytes | None: ...

    @abstractmethod
    def names(self, folder: str) -> set[str]:
        """Of all objects under a folder, at any depth."""

    @abstractmethod
    def folders(self, folder: str) -> set[str]:
        """The last part of the name of each folder that is directly in this one."""

    @abstractmethod
    def delete(self, names: Sequence[str]) -> None: ...


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _raise_unless_missing(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


class Folder(Objects):
    @contextlib.contextmanager
    def _root(self) -> Iterator[Path]:
        try:
            yield Path(self.url)
        except OSError as error:
            if error.errno in _NO_FOLDER + _BAD_PATH:
                raise WrongStoreError(
                    f"the store {self.url} cannot be used: {error.strerror}; "
                    "give --store a folder that Freshrank may write to"
                ) from None
            raise StoreError(f"the store {self.url} is unavailable: {error.strerror}") from None

    def put(self, name: str, data: bytes) -> None:
        with self._root() as root:
            # History names users, so only its owner may enter the service's folder.
            (root / Path(name).parts[0]).mkdir(0o700, parents=True, exist_ok=True)
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(data)
            for path in (Path(name), *Path(name).parents):
                _sync(root / path)

    def get(self, name: str) -> bytes | None:
        with self._root() as root, contextlib.suppress(FileNotFoundError):
            return (root / name).read_bytes()
        return None

    def names(self, folder: str) -> set[str]:
        with self._root() as root:
            return {
                f"{place}/{name}"
                for path, _, names in os.walk(root / folder, onerror=_raise_unless_missing)
                for place in [Path(path).relative_to(root)]
                for name in names
            }

    def folders(self, folder: str) -> set[str]:
        with self._root() as root:
            return {path.name for path in (root / folder).iterdir() if path.is_dir()}

    def delete(self, names: Sequence[str]) -> None:
        with self._root() as root:
            for name in names:
                (root / name).unlink(missing_ok=True)
            for folder in {(root / name).parent for name in names}:
                _sync(folder)
