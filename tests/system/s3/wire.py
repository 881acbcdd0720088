"""Requests that no SDK would send, or not at this pace: signed here, and written to the socket piece by piece."""

import base64
import hashlib
import hmac
import http.client
import os
import socket
import ssl
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from urllib.parse import urlsplit

from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from gateway import BUCKET

ENDPOINT = urlsplit(os.environ["ENDPOINT"])
UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
SIGNED_CHUNKS = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER"


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def crc32(data: bytes) -> str:
    return base64.b64encode(zlib.crc32(data).to_bytes(4, "big")).decode()


class Request:
    """Sends the head at once. The gateway's certificate must be valid for `host`."""

    def __init__(self, method: str, path: str, length: int, headers: dict[str, str], host: str = "localhost") -> None:
        authority = f"{host}:{ENDPOINT.port}"
        signed = AWSRequest(
            method, f"https://{authority}{path}", {"x-amz-content-sha256": "UNSIGNED-PAYLOAD"} | headers
        )
        SigV4Auth(Credentials(os.environ["OWN_ID"], os.environ["OWN_SECRET"]), "s3", "us-east-1").add_auth(signed)
        self.headers = dict(signed.headers) | {"host": authority, "content-length": str(length)}
        self.connection = http.client.HTTPConnection(authority)
        self.connection.sock = ssl.create_default_context(cafile=os.environ["CA_FILE"]).wrap_socket(
            socket.create_connection(("127.0.0.1", ENDPOINT.port), timeout=120), server_hostname=host
        )
        self.connection.request(method, path, headers=self.headers)

    def send(self, data: bytes) -> None:
        self.connection.send(data)

    def finish(self, data: bytes = b"") -> Reply:
        self.send(data)
        reply = self.connection.getresponse()
        try:
            return Reply(reply.status, reply.headers, reply.read())
        finally:
            self.connection.close()

    def signed_chunks(self, chunks: Iterable[bytes], trailer: str) -> Iterator[bytes]:
        date, previous = self.headers["X-Amz-Date"], self.headers["Authorization"].rpartition("=")[2]
        scope, key = f"{date[:8]}/us-east-1/s3/aws4_request", f"AWS4{os.environ['OWN_SECRET']}".encode()
        for part in scope.split("/"):
            key = hmac.digest(key, part.encode(), "sha256")

        def sign(kind: str, *hashed: bytes) -> str:
            lines = [
                f"AWS4-HMAC-SHA256-{kind}",
                date,
                scope,
                previous,
                *(hashlib.sha256(it).hexdigest() for it in hashed),
            ]
            return hmac.digest(key, "\n".join(lines).encode(), "sha256").hex()

        for chunk in [*chunks, b""]:
            previous = sign("PAYLOAD", b"", chunk)
            yield f"{len(chunk):x};chunk-signature={previous}\r\n".encode() + (chunk and chunk + b"\r\n")
        signature = sign("TRAILER", f"{trailer}\n".encode())
        yield f"{trailer}\r\nx-amz-trailer-signature:{signature}\r\n\r\n".encode()


def send(method: str, target: str, data: bytes = b"", headers: dict[str, str] | None = None) -> Reply:
    return Request(method, f"/{BUCKET}/{target}", len(data), headers or {}).finish(data)


def chunked_headers(kind: str, length: int) -> dict[str, str]:
    return {
        "content-encoding": "aws-chunked",
        "x-amz-content-sha256": kind,
        "x-amz-decoded-content-length": str(length),
        "x-amz-trailer": "x-amz-checksum-crc32",
    }
