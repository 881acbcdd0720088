"""Multipart uploads."""

import hashlib
import json
import time
from concurrent.futures import ThreadPoolExecutor

from gateway import BUCKET, MIB, Case, content, weft


class Upload:
    def __init__(self, s3, key):
        self.s3 = s3
        self.name = {"Bucket": BUCKET, "Key": key}
        self.name["UploadId"] = s3.create_multipart_upload(**self.name)["UploadId"]

    def part(self, number, data):
        return {"PartNumber": number, "ETag": self.s3.upload_part(**self.name, PartNumber=number, Body=data)["ETag"]}

    def complete(self, parts):
        return self.s3.complete_multipart_upload(**self.name, MultipartUpload={"Parts": parts})["ETag"]


def stored_bytes():
    return json.loads(weft("status", "-o", "json"))["pools"][0]["liveBytes"]


class Parts(Case):
    def test_an_object_appears_whole_and_moves_no_data(self):
        upload, pieces = Upload(self.s3, "joined/whole"), [content(1, 5 * MIB + 3), content(2, 70_000)]
        upload.part(1, b"replaced")
        first, second, unused = upload.part(1, pieces[0]), upload.part(3, pieces[1]), upload.part(4, b"unused")
        self.assertEqual([it["PartNumber"] for it in self.s3.list_parts(**upload.name)["Parts"]], [1, 3, 4])
        for code, parts in [
            ("InvalidPartOrder", [second, first]),
            ("InvalidPart", [first, {**second, "ETag": first["ETag"]}]),
            ("EntityTooSmall", [second, unused]),
        ]:
            with self.refused(code):
                upload.complete(parts)
        self.assertEqual(self.keys("joined") + self.keys(".weft"), [])
        before = stored_bytes()
        etag = upload.complete([first, second])
        digests = b"".join(hashlib.md5(piece).digest() for piece in pieces)
        self.assertEqual(etag, f'"{hashlib.md5(digests).hexdigest()}-2"')
        self.assertEqual(upload.complete([first, second]), etag)
        self.assertTrue(self.get("joined/whole") == b"".join(pieces))
        self.assertLessEqual(stored_bytes(), before)

    def test_parts_can_be_ranges_of_another_object(self):
        data, upload, parts = content(3, 9 * MIB), Upload(self.s3, "ranges"), []
        self.put("source", data)
        for number, (start, end) in enumerate([(MIB + 1, 7 * MIB), (5, 100)], 1):
            copied = self.s3.upload_part_copy(
                **upload.name, PartNumber=number, CopySource=f"{BUCKET}/source", CopySourceRange=f"bytes={start}-{end}"
            )
            parts.append({"PartNumber": number, "ETag": copied["CopyPartResult"]["ETag"]})
        upload.complete(parts)
        self.s3.delete_object(Bucket=BUCKET, Key="source")
        self.assertTrue(self.get("ranges") == data[MIB + 1 : 7 * MIB + 1] + data[5:101])

    def test_an_aborted_upload_is_gone(self):
        upload = Upload(self.s3, "aborted")
        upload.part(1, content(4, MIB))
        self.assertEqual(len(self.s3.list_multipart_uploads(Bucket=BUCKET, Prefix="aborted")["Uploads"]), 1)
        self.s3.abort_multipart_upload(**upload.name)
        with self.refused("NoSuchUpload"):
            upload.part(2, b"late")


class Expiry(Case):
    def test_an_abandoned_upload_is_removed(self):
        upload, deadline = Upload(self.s3, "abandoned"), time.monotonic() + 120
        while b".weft-uploads" in weft("ls", "--volume", BUCKET):
            self.assertLess(time.monotonic(), deadline)
            time.sleep(0.2)
        with self.refused("NoSuchUpload"):
            upload.part(1, b"late")


class Large(Case):
    def test_a_gibibyte_arrives_although_a_server_is_killed(self):
        upload, noise = Upload(self.s3, "large"), content(5, 17 * MIB)

        def piece(number):
            return noise[number * 4099 :][: 16 * MIB]

        def send(number):
            if number == 20:
                weft("dev", "kill", "main-data-1")
            return upload.part(number, piece(number))

        with ThreadPoolExecutor(3) as pool:
            upload.complete(list(pool.map(send, range(1, 65))))
        body = self.s3.get_object(Bucket=BUCKET, Key="large")["Body"]
        for number in range(1, 65):
            self.assertTrue(body.read(16 * MIB) == piece(number), number)
        self.assertEqual(body.read(), b"")
