"""A bucket in memory, for a `Proxy` to stand before where moto would take most of the processor's time."""

import bisect
import functools
import hashlib
import html
import re
import threading
from urllib.parse import parse_qsl, unquote, urlsplit

_WHEN = {"Last-Modified": "Wed, 01 Jan 2025 00:00:00 GMT"}


class MemoryS3:
    """One bucket, of any name, without multipart uploads."""

    def __init__(self, objects=()):
        self.objects, self._keys, self._lock = dict(objects), sorted(objects), threading.RLock()

    def put(self, key, data):
        with self._lock:
            if key not in self.objects:
                bisect.insort(self._keys, key)
            self.objects[key] = data

    def remove(self, key):
        with self._lock:
            if self.objects.pop(key, None) is not None:
                del self._keys[bisect.bisect_left(self._keys, key)]

    def under(self, prefix):
        return {
            k.removeprefix(prefix): data for k, data in self.objects.copy().items() if k.startswith(prefix)
        }

    def __call__(self, method, path, headers, body):
        """The status, headers and body of the answer."""
        parts = urlsplit(path)
        key = unquote(parts.path[1:].partition("/")[2])
        with self._lock:
            if method == "POST":
                assert parts.query == "delete", "multipart uploads are not served"
                for name in re.findall("<Key>(.*?)</Key>", body.decode()):
                    self.remove(html.unescape(name))
                return 200, {}, b"<DeleteResult/>"
            if method == "DELETE":
                self.remove(key)
                return 204, {}, b""
            if not key:
                return 200, {}, self._list(**{k.replace("-", "_"): v for k, v in parse_qsl(parts.query)})
            held = self.objects.get(key)
            tag = "" if held is None else _tag(held)
            if method == "PUT":
                if headers.get("If-Match", tag) != tag or (tag and headers.get("If-None-Match") == "*"):
                    return 412, {}, b"<Error><Code>PreconditionFailed</Code></Error>"
                if source := headers.get("x-amz-copy-source"):
                    self.put(key, self.objects[unquote(source).lstrip("/").partition("/")[2]])
                    return 200, {}, b"<CopyObjectResult/>"
                self.put(key, body)
                return 200, {"ETag": _tag(body)}, b""
        if held is None:
            return 404, {}, b"<Error><Code>NoSuchKey</Code></Error>"
        if not (asked := re.fullmatch(r"bytes=(\d*)-(\d*)", headers.get("Range", ""))):
            return 200, _WHEN | {"ETag": tag}, held
        start = int(asked[1]) if asked[1] else max(0, len(held) - int(asked[2]))
        stop = min(len(held), int(asked[2]) + 1) if asked[1] and asked[2] else len(held)
        span = {"ETag": tag, "Content-Range": f"bytes {start}-{stop - 1}/{len(held)}"}
        return 206, _WHEN | span, held[start:stop]

    def _list(self, prefix="", delimiter="\0", max_keys=1000, start_after="", continuation_token="", **_):
        after, keys, items = continuation_token or start_after, self._keys, []
        while (at := max(bisect.bisect(keys, after), bisect.bisect_left(keys, prefix))) < len(keys):
            if not keys[at].startswith(prefix):
                break
            if len(items) == int(max_keys):
                token = f"<NextContinuationToken>{html.escape(after)}</NextContinuationToken>"
                items.append(f"<IsTruncated>true</IsTruncated>{token}")
                break
            name, below, _ = keys[at].removeprefix(prefix).partition(delimiter)
            after, shown = keys[at], html.escape(prefix + name)
            if below:
                after = f"{prefix}{name}/\uffee"
                items.append(f"<CommonPrefixes><Prefix>{shown}/</Prefix></CommonPrefixes>")
                continue
            facts = f"<Size>{len(self.objects[after])}</Size><ETag>{_tag(self.objects[after])}</ETag>"
            when = "<LastModified>2025-01-01T00:00:00.000Z</LastModified>"
            items.append(f"<Contents><Key>{shown}</Key>{facts}{when}</Contents>")
        return f"<ListBucketResult>{''.join(items)}</ListBucketResult>".encode()


@functools.lru_cache(maxsize=1)  # a vast store's chunks are all the same
def _tag(data):
    return f'"{hashlib.md5(data).hexdigest()}"'
