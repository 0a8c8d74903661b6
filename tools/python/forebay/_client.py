"""Requests, each on a connection of its own, so that threads may share a client."""

import http.client
import io
import json
import ssl
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import datetime
from typing import Any, BinaryIO, cast
from urllib.parse import quote, urlencode, urlsplit

Json = dict[str, Any]
Time = str | float | datetime
"""Whatever the command takes, such as "now-5s"; Unix seconds; or a datetime, in UTC unless it has a zone."""


class Error(Exception):
    """What the server refused, in its own words. `status` is that of HTTP, if it got so far."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class GapError(Error):
    """Part of a selection is expired, lost, dropped, or on a node that is lacking. `gaps` has the first 32."""

    def __init__(self, gaps: list[Json]) -> None:
        named = "; ".join(map(_describe, gaps))
        super().__init__(f"the selection has gaps ({named}); pass allow_gaps=True for the rest")
        self.gaps = gaps


class Export(io.BufferedRandom):
    """A temporary file with the selection's bytes, which goes when it is closed."""

    gaps: list[Json]


def _describe(gap: Json) -> str:
    if gap["kind"] == "lacking":
        return f"lacking {gap['node'] or 'etcd'}: {gap['reason']}"
    return f"{gap['kind']} from {gap['first']} to {gap['last']}"


def _root(cluster: bool) -> str:
    return "/v1/cluster" if cluster else "/v1"


def _time(value: Time | None) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return value.isoformat() if isinstance(value, datetime) else f"@{value:.9f}"


def _given(fields: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in fields.items() if value is not None}


def _path(collection: str, name: str, cluster: bool = False) -> str:
    return f"{_root(cluster)}/{collection}/{quote(name, safe='')}"


class Client:
    """`cafile` names the certificate to trust, for a server whose own is not publicly signed.

    With `cluster=True`, a call is for every node, and its answer has `lacking`.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:7340",
        token: str | None = None,
        *,
        cafile: str | None = None,
        timeout: float | None = 60,
    ) -> None:
        self._url = urlsplit(url)
        if self._url.scheme not in ("http", "https"):
            raise ValueError(f"{url!r} is not an address; write it as http://127.0.0.1:7340")
        self._tls = ssl.create_default_context(cafile=cafile) if self._url.scheme == "https" else None
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._timeout = timeout

    def status(self, *, cluster: bool = False) -> Json:
        """The pool now, with its streams, devices and holds."""
        return self._json("GET", _root(cluster) + "/status")

    def plan(self) -> Json:
        """What the config's streams are promised."""
        return self._json("GET", "/v1/plan")

    def append(self, stream: str, element: bytes) -> None:
        """Adds to a raw stream, which is made if it is new, and returns once that is durable."""
        self._json("POST", _path("streams", stream) + "/elements", element)

    def hold(
        self,
        name: str,
        streams: str | Sequence[str],
        start: Time | None = None,
        stop: Time | None = None,
        *,
        where: str | None = None,
        lifetime: str | None = None,
        dm: float | None = None,
        dm_error: float | None = None,
        reference_mhz: float | None = None,
        dump: bool = False,
        cluster: bool = False,
    ) -> Json:
        """Holds a window of each stream, shifted by dispersion if `dm` is given. A retry is harmless."""
        fields = {
            "name": name,
            "streams": [streams] if isinstance(streams, str) else list(streams),
            "from": _time(start),
            "to": _time(stop),
            "where": where,
            "for": lifetime,
            "dm": dm,
            "dm_error": dm_error,
            "reference_mhz": reference_mhz,
            "dump": dump,
        }
        return self._json("POST", _root(cluster) + "/holds", json.dumps(_given(fields)).encode())

    def release(self, name: str, *, cluster: bool = False) -> Json:
        """Ends a hold, on all of its streams."""
        return self._json("DELETE", _path("holds", name, cluster))

    def place(self, name: str, **keys: object) -> Json:
        """Starts a stream, given as the keys of a [[stream]], on a node of the cluster that can admit it."""
        return self._json("POST", "/v1/cluster/streams", json.dumps({"name": name} | keys).encode())

    def dump(self, name: str, *, wait: float = 0) -> Json:
        """Has a hold written to files, and says how far that is once it is done or `wait` seconds are up."""
        progress, end = self._json("PUT", _path("dumps", name)), time.monotonic() + wait
        while progress["state"] in ("waiting", "writing") and time.monotonic() < end:
            time.sleep(0.1)
            progress = self._json("GET", _path("dumps", name))
        if progress["state"] == "failed":
            raise Error(progress["error"])
        return progress

    def export(
        self,
        stream: str,
        start: Time | None = None,
        stop: Time | None = None,
        *,
        where: str | None = None,
        hold: str | None = None,
        follow: bool = False,
        allow_gaps: bool = False,
        cluster: bool = False,
    ) -> Export:
        """Downloads a selection to a temporary file, which `baseband.open` takes as it is."""
        export = Export(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115 (the caller closes it)
        try:
            export.gaps = self.export_to(
                export,
                stream,
                start,
                stop,
                where=where,
                hold=hold,
                follow=follow,
                allow_gaps=allow_gaps,
                cluster=cluster,
            )
        except BaseException:
            export.close()
            raise
        export.seek(0)
        return export

    def export_to(
        self,
        file: BinaryIO,
        stream: str,
        start: Time | None = None,
        stop: Time | None = None,
        *,
        where: str | None = None,
        hold: str | None = None,
        follow: bool = False,
        allow_gaps: bool = False,
        cluster: bool = False,
    ) -> list[Json]:
        """Writes a selection to a file as it comes, and returns its first 32 gaps."""
        terms = {"from": _time(start), "to": _time(stop), "where": where, "hold": hold}
        query = urlencode(_given(terms) | {"follow": json.dumps(follow)})
        with self._request(
            "GET", f"{_path('streams', stream, cluster)}/data?{query}", waits=follow
        ) as response:
            gaps: list[Json] = json.loads(response.headers["Forebay-Gaps"])
            lacking = json.loads(response.headers.get("Forebay-Lacking", "[]"))
            gaps += [{"kind": "lacking", "first": None, "last": None} | lack for lack in lacking]
            if gaps and not allow_gaps:
                raise GapError(gaps)
            if response.headers["Forebay-Unfinished"] == "true" and not allow_gaps:
                raise Error("the stream has not reached the selection's end; pass follow=True to wait for it")
            try:
                while piece := response.read(1 << 20):
                    file.write(piece)
            except http.client.IncompleteRead as cause:
                raise Error("the export broke off: part of it was lost, or the server stopped") from cause
        return gaps

    def _json(self, method: str, path: str, body: bytes | None = None) -> Json:
        with self._request(method, path, body) as response:
            return cast(Json, json.loads(response.read() or b"{}"))

    @contextmanager
    def _request(
        self, method: str, path: str, body: bytes | None = None, *, waits: bool = False
    ) -> Iterator[http.client.HTTPResponse]:
        timeout = None if waits else self._timeout
        connection = (
            http.client.HTTPSConnection(self._url.netloc, timeout=timeout, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(self._url.netloc, timeout=timeout)
        )
        with closing(connection):
            connection.request(method, self._url.path.rstrip("/") + path, body, self._headers)
            response = connection.getresponse()
            if response.status >= 300:
                is_ours = response.headers.get_content_type() == "application/json"
                raise Error(json.load(response)["error"] if is_ours else response.reason, response.status)
            yield response
