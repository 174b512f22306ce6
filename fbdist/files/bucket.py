"""The connection to one S3 bucket: its endpoint, its credentials, and what its errors mean."""

import base64
import contextlib
import datetime
import errno
import functools
import hashlib
import os
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

import aiobotocore.session
import botocore.exceptions
import botocore.session
import botocore.utils
import s3fs

from fbdist.errors import InputError
from fbdist.files import failures, relay
from fbdist.files.failures import NoRoom, Transient, persist, scrubbed
from fbdist.files.local import STORE_METADATA

#: Public Google buckets are read through their S3-compatible interface.
_GOOGLE = "https://storage.googleapis.com"
_PASSING = {"SlowDown", "RequestTimeout", "Throttling", "InternalError", "IncompleteBody", "BadDigest"}
_BAD_KEYS = {"InvalidAccessKeyId", "SignatureDoesNotMatch", "ExpiredToken", "InvalidToken"}
_FULL = {"QuotaExceeded", "InsufficientCapacity", "XMinioStorageFull"}
_REMEDY = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE."


class Refused(InputError):
    """The server does not let these credentials do that."""


class Unsupported(InputError):
    """The server does not take that request."""


class BadCredentials(Refused):
    """The server does not know these credentials."""


class Bucket:
    #: What the server has not yet refused to do.
    lists = deletes_in_bulk = True

    def __init__(self, name: str, endpoint: str | None, region: str | None, credentials: Any = None) -> None:
        """Without botocore's `credentials`, requests go unsigned."""
        self.name, self.endpoint, self.region, self.credentials = name, endpoint, region, credentials
        session = aiobotocore.session.AioSession()
        session.register("before-call.s3.DeleteObjects", _add_md5)
        session.get_component("response_parser_factory").set_parser_defaults(timestamp_parser=_time)
        self.files = s3fs.S3FileSystem(
            anon=credentials is None,
            session=session,
            endpoint_url=endpoint,
            client_kwargs={"region_name": region},
            config_kwargs={
                "connect_timeout": failures.CONNECT_SECONDS,
                "read_timeout": failures.stall_seconds(),
                "retries": {"total_max_attempts": 1},
                # Many servers other than Amazon's reject the checksums that botocore adds by default.
                "request_checksum_calculation": "when_required",
                "response_checksum_validation": "when_required",
            },
            max_concurrency=1,  # or each read would first ask for the size
            use_listings_cache=False,
            skip_instance_cache=True,
        )
        self.files.retries = 1  # `persist` repeats requests

    def call(self, url: str, method: str, **arguments: Any) -> Any:
        """One request of the S3 API, about `url`."""
        return self.ask(url, lambda: self.files.call_s3(method, Bucket=self.name, **arguments))

    def ask(self, url: str, request: Callable[[], Any], patience: float = failures.PATIENCE) -> Any:
        def attempt() -> Any:
            try:
                return request()
            except Exception as error:
                raise self._meaning(url, error) from None

        return persist(attempt, f"{url} at {self.endpoint or 'Amazon S3'}", patience)

    def _meaning(self, url: str, error: Exception) -> Exception:
        """A server's own message is left out, as it may quote the access key."""
        cause = error.__cause__ if isinstance(error.__cause__, botocore.exceptions.ClientError) else error
        server = scrubbed(self.endpoint or "Amazon S3")
        if isinstance(cause, botocore.exceptions.ParamValidationError):
            return InputError(f"{url}: is not a valid address. Write s3://bucket/key.")
        if relay.is_about_credentials(cause):
            return relay.lapsed(url, cause)
        if not isinstance(cause, botocore.exceptions.ClientError):
            return Transient(str(cause) or "no answer in time")
        code = cause.response.get("Error", {}).get("Code", "")
        status = cause.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
        if code in _FULL or status == 507:
            return NoRoom.at(url, code)
        if code in _PASSING or status in (408, 429) or (status >= 500 and status != 501):
            return Transient(f"HTTP {status} {code}")
        if code == "NoSuchBucket":
            return InputError(f"{url}: {server} has no bucket {self.name}. Check the name, or create it.")
        if status == 404:
            return FileNotFoundError(errno.ENOENT, "No such object", url)
        if code in _BAD_KEYS:
            return BadCredentials(f"{url}: {server} refuses the credentials ({code}). {_REMEDY}")
        if status in (401, 403):
            whom = "without valid credentials" if self.credentials is None else "to these credentials"
            remedy = "Only public gs:// buckets can be read." if url.startswith("gs:") else _REMEDY
            return Refused(f"{url}: {server} denies access {whom} ({code}). {remedy}")
        return Unsupported(f"{url}: {server} answers HTTP {status} {code}. Check the address and the region.")

    def try_out(self, url: str, key: str) -> None:
        """List, as the answer to a HEAD request would not say what is wrong."""
        arguments = {"Bucket": self.name, "Prefix": key, "MaxKeys": 1, "timeout": 8}
        self.ask(url, lambda: self.files.call_s3("list_objects_v2", **arguments), failures.FIRST_PATIENCE)

    def finds(self, url: str, key: str) -> bool:
        """Without a listing, whether it can read the object, or the metadata of a store that holds it."""
        folders = [key, *(key[:n] for n, sign in reversed(list(enumerate(key))) if sign == "/")][:4]
        for name in [key, *(f"{folder}/{name}".lstrip("/") for folder in folders for name in STORE_METADATA)]:
            with contextlib.suppress(Refused, FileNotFoundError):
                if name and self.call(url, "head_object", Key=name):
                    return True
        return False

    def kvstore(self, key: str) -> dict[str, Any]:
        spec = {"driver": "s3", "bucket": self.name, "path": key and key + "/"}
        if self.endpoint:
            spec |= {"endpoint": self.endpoint, "aws_region": self.region or "us-east-1"}
        if self.credentials is None or self.credentials.method == "env":
            return spec | {"aws_credentials": {"type": "environment" if self.credentials else "anonymous"}}
        return spec | {"aws_credentials": relay.provider_of(self.credentials)}


def _add_md5(params: dict[str, Any], **_: Any) -> None:
    """botocore now sends a CRC in its place, which servers from before 2025 do not take."""
    digest = hashlib.md5(params["body"], usedforsecurity=False).digest()
    params["headers"]["Content-MD5"] = base64.b64encode(digest).decode()


def _time(text: Any) -> datetime.datetime:
    """botocore's own parser takes most of the time of a listing."""
    try:
        return datetime.datetime.fromisoformat(text)
    except (ValueError, TypeError):
        return botocore.utils.parse_timestamp(text)


def bucket_of(url: str) -> tuple[Bucket, str]:
    """The bucket and the key. The first use of a bucket checks that it can be reached."""
    scheme, _, path = url.partition("://")
    name, _, key = path.partition("/")
    settings = tuple(os.environ[k] + k for k in os.environ if k.startswith(("AWS_", "STORAGE_EMULATOR")))
    slot = _slot(scheme, name, settings)
    if not slot:
        slot.append(_connect(url, scheme, name, key))
    return slot[0], key


@functools.lru_cache(maxsize=64)
def _slot(scheme: str, name: str, settings: tuple[str, ...]) -> list[Bucket]:
    """Holds the connection for as long as the environment stays the same."""
    return []


def _connect(url: str, scheme: str, name: str, key: str) -> Bucket:
    if scheme == "gs":
        bucket = Bucket(name, os.environ.get("STORAGE_EMULATOR_HOST", _GOOGLE), None)
    else:
        bucket = Bucket(name, *_settings(url))
    try:
        bucket.try_out(url, key)
    except Refused as refusal:
        public = Bucket(name, bucket.endpoint, bucket.region)
        try:
            public.try_out(url, key)
            return public
        except Refused:
            if isinstance(refusal, BadCredentials):
                raise refusal from None
            # Its objects may be readable even though it cannot be listed.
            for reader in (bucket, public):
                if reader.finds(url, key):
                    reader.lists = False
                    return reader
    return bucket


def _settings(url: str) -> tuple[str | None, str | None, Any]:
    """The endpoint, region and credentials, by the AWS command line's rules."""
    try:
        session = botocore.session.Session()
        credentials = session.get_credentials()
        if credentials:
            credentials.get_frozen_credentials()  # some are fetched only on first use
        profile = session.get_scoped_config()
        region = os.environ.get("AWS_REGION") or session.get_config_variable("region")
    except (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError) as error:
        if relay.is_about_credentials(error):
            raise InputError(str(relay.lapsed(url, error))) from None
        # The message of a parse error could quote a line of the credentials file.
        plain = isinstance(
            error, botocore.exceptions.ProfileNotFound | botocore.exceptions.PartialCredentialsError
        )
        cause = error if plain else type(error).__name__
        raise InputError(f"{url}: the AWS settings cannot be used: {cause}. {_REMEDY}") from None
    services = session.full_config.get("services", {}).get(profile.get("services"), {})
    endpoint = (
        os.environ.get("AWS_ENDPOINT_URL_S3")
        or os.environ.get("AWS_ENDPOINT_URL")
        or services.get("s3", {}).get("endpoint_url")
        or profile.get("endpoint_url")
    )
    if endpoint and (urlsplit(endpoint).scheme not in ("http", "https") or "@" in endpoint):
        raise InputError(f"{url}: AWS_ENDPOINT_URL must be like https://host:port, with no password in it.")
    return endpoint.rstrip("/") if endpoint else None, region, credentials
