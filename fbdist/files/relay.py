"""Handing botocore's credentials to tensorstore, which knows no single sign-on and few of the other sources.

It does know how a container gets and renews its credentials: from an address. So each process that needs it
serves them to itself on loopback, to whoever shows a token that only its user can read.
"""

import atexit
import datetime
import functools
import hmac
import json
import os
import secrets
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from botocore import exceptions

from fbdist.files.failures import StoreError

#: tensorstore asks again this long before the end that it is told, and never if that time has passed. So
#: it is told an end that makes it ask each minute, and botocore decides when to renew.
_EARLY, _BETWEEN_ASKS = datetime.timedelta(minutes=5), datetime.timedelta(minutes=1)
_OF_CREDENTIALS = (
    exceptions.SSOError,
    exceptions.TokenRetrievalError,
    exceptions.CredentialRetrievalError,
    exceptions.NoCredentialsError,
)


def is_about_credentials(error: BaseException) -> bool:
    return isinstance(error, _OF_CREDENTIALS)


def lapsed(place: str, error: BaseException) -> StoreError:
    """The error's own message is left out, as it may quote what a helper program printed."""
    return StoreError(
        f"{place}: the AWS credentials cannot be had or renewed ({type(error).__name__}). "
        "Sign in again, as with `aws sso login`, or check AWS_PROFILE."
    )


@functools.cache
def provider_of(credentials: Any) -> dict[str, str]:
    """tensorstore's `aws_credentials`."""
    key, secret, session = credentials.get_frozen_credentials()[:3]
    if not session:  # which a container's credentials must have
        if hasattr(credentials, "refresh_needed"):
            return {"type": "profile"}  # from a `credential_process`, which tensorstore can run
        keys = _private_file(f"[default]\naws_access_key_id = {key}\naws_secret_access_key = {secret}\n")
        return {"type": "profile", "profile": "default", "credentials_file": keys, "config_file": os.devnull}
    token = secrets.token_hex(32)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            is_ours = hmac.compare_digest(self.headers.get("Authorization", "").encode(), token.encode())
            status, body = _answer(credentials) if is_ours else (401, b"")
            self.send_response_only(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(3600,), daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}/"
    return {"type": "ecs", "endpoint": address, "auth_token_file": _private_file(token)}


def _private_file(text: str) -> str:
    """Its path. On Linux it lies in memory, and goes with the process."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("fbdist")
        path = f"/proc/self/fd/{descriptor}"
    else:
        descriptor, path = tempfile.mkstemp(prefix="fbdist-")
        atexit.register(os.unlink, path)
    os.write(descriptor, text.encode())
    return path


def _answer(credentials: Any) -> tuple[int, bytes]:
    try:
        key, secret, token = credentials.get_frozen_credentials()[:3]
    except (exceptions.BotoCoreError, exceptions.ClientError, RuntimeError):
        return 503, b""
    now = datetime.datetime.now(datetime.UTC)
    left = (getattr(credentials, "_expiry_time", None) or now + _EARLY) - now
    ends = now + _EARLY + max(datetime.timedelta(seconds=2), min(_BETWEEN_ASKS, left / 4))
    answer = {"AccessKeyId": key, "SecretAccessKey": secret, "Token": token}
    return 200, json.dumps(answer | {"Expiration": f"{ends:%Y-%m-%dT%H:%M:%SZ}"}).encode()
