"""A store on S3. Its library starts threads, so a process that will fork must not use one."""

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from datetime import timedelta

from obstore.exceptions import BaseError, PermissionDeniedError, UnauthenticatedError
from obstore.store import S3Store

from freshrank.store.archive.objects import Objects, StoreError, WrongStoreError

# Together they stay below the time after which a waiting worker counts as stuck.
_TIMEOUT, _RETRY_FOR = timedelta(seconds=20), timedelta(seconds=4)
_LOGIN = "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and what they may do"
_BUCKET = "make the bucket, or check AWS_ENDPOINT_URL and AWS_REGION"
_REFUSALS = {
    "AccessDenied": _LOGIN,
    "InvalidAccessKeyId": f"{_LOGIN}; a server other than Amazon's needs AWS_ENDPOINT_URL",
    "SignatureDoesNotMatch": _LOGIN,
    "NoSuchBucket": _BUCKET,
    "InvalidBucketName": _BUCKET,
    "AuthorizationHeaderMalformed": _BUCKET,
    "incorrectly configured region": _BUCKET,
}
_MALFORMED = (
    "AWS_ENDPOINT_URL must be like https://host:port, and no AWS variable may hold a line break"
)
# With no login in its variables, the library asks for that of an EC2 machine's role.
_ASKS_FOR_ROLE = "/latest/api/token"
_NO_LOGIN = "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, since files in ~/.aws are not read"
_SERVER = re.compile(r"Error performing \w+ (https?://)(?:[^/\s]*@)?([^/\s]+)")


def _explained(url: str, error: Exception) -> StoreError:
    """Our error for one of the library's. It leaves out what differs from request to request."""
    cause = " ".join(str(error).partition("\n\nDebug source")[0].split())
    if _ASKS_FOR_ROLE in cause:
        return WrongStoreError(f"there is no login for the store {url}; {_NO_LOGIN}")
    for sign, remedy in _REFUSALS.items():
        if sign in cause:
            return WrongStoreError(f"the store {url} refuses us ({sign}); {remedy}")
    if isinstance(error, PermissionDeniedError | UnauthenticatedError):
        return WrongStoreError(f"the store {url} refuses us; {_LOGIN}")
    if code := re.search(r"<Code>(\w+)</Code>", cause):
        cause = f"it answers {code[1]}"
    elif "HTTP error" in cause and (server := _SERVER.search(cause)):
        fault = "has no trusted certificate" if "Certificate" in str(error) else "does not answer"
        cause = f"{server[1]}{server[2]} {fault}; check that server, or AWS_ENDPOINT_URL"
    else:
        cause = cause.rpartition(" - ")[2][:200]
    return StoreError(f"the store {url} is unavailable: {cause}")


class Bucket(Objects):
    @functools.cached_property
    def _store(self) -> S3Store:
        return S3Store.from_url(
            self.url,
            client_options={"timeout": _TIMEOUT, "allow_http": True},
            retry_config={"max_retries": 4, "retry_timeout": _RETRY_FOR},
        )

    @contextlib.contextmanager
    def _opened(self) -> Iterator[S3Store]:
        try:
            yield self._store
        except (BaseError, OSError, ValueError) as error:
            raise _explained(self.url, error) from None
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # which cannot be imported
                raise
            raise WrongStoreError(f"the store {self.url} cannot be asked; {_MALFORMED}") from None

    def put(self, name: str, data: bytes) -> None:
        with self._opened() as store:
            store.put(name, data, use_multipart=False)

    def get(self, name: str) -> bytes | None:
        with self._opened() as store:
            try:
                return bytes(store.get(name).bytes())
            except FileNotFoundError as error:
                if "NoSuchBucket" in str(error) or _ASKS_FOR_ROLE in str(error):
                    raise
                return None

    def names(self, folder: str) -> set[str]:
        with self._opened() as store:
            return {found["path"] for some in store.list(folder, chunk_size=1000) for found in some}

    def folders(self, folder: str) -> set[str]:
        with self._opened() as store:
            found = store.list_with_delimiter(folder)["common_prefixes"]
        return {path.rpartition("/")[2] for path in found}

    def delete(self, names: Sequence[str]) -> None:
        with self._opened() as store:
            store.delete(names)
