"""Downloads from a volume whose metadata is full.

The Rust test has stored `truncated` and `overwritten`, both with the bytes of `original`, and then the fillers. It
truncates the first once the local file `stalled` exists.
"""

import http.client
from pathlib import Path

from gateway import BUCKET, MIB, Case, usage, wait_until, weft
from wire import Request


def start_download(key: str) -> http.client.HTTPResponse:
    return Request("GET", f"/{BUCKET}/{key}", 0, {}).connection.getresponse()


class Full(Case):
    def test_a_download_is_whole_or_never_starts(self) -> None:
        data, inodes = Path("original").read_bytes(), usage("inodes")
        with self.refused("InsufficientStorage"):
            self.put("more")
        overwritten, stalled = start_download("overwritten"), [start_download("truncated")]
        while stalled[-1].status == 200:
            self.assertLess(len(stalled), 200, "the allowance has no bound")
            stalled.append(start_download("truncated"))
        refused = stalled.pop()
        self.assertEqual(refused.status, 503)
        self.assertIn(b"<Code>SlowDown</Code>", refused.read())
        self.assertEqual(self.get("truncated", Range="bytes=5-9"), data[5:10], "a small range needs no allowance")

        Path("stalled").touch()
        wait_until("it is truncated", lambda: self.s3.head_object(Bucket=BUCKET, Key="truncated")["ContentLength"] == 1)
        # The first reads ahead, and the last has found no memory for that.
        for download in (stalled[0], stalled[-1]):
            self.assertTrue(download.read() == data)
        for download in stalled:
            download.close()
        wait_until("one snapshot is left", lambda: usage("inodes") <= inodes + 1)
        self.assertTrue(self.get("overwritten") == data, "with the allowance that was returned")

        for key in self.keys("filler-"):
            self.s3.delete_object(Bucket=BUCKET, Key=key)
        weft("txn", "--volume", BUCKET, "write", "-", "/overwritten", str(23 * MIB), data=b"new")
        self.s3.delete_object(Bucket=BUCKET, Key="overwritten")
        self.assertTrue(overwritten.read() == data)
