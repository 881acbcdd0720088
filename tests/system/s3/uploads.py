"""Multipart uploads."""

import base64
import hashlib
import json
import zlib
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gateway import BUCKET, MIB, Case, content, wait_until, weft

Part = dict[str, Any]


class Upload:
    def __init__(self, s3: Any, key: str, **options: Any) -> None:
        self.s3 = s3
        self.name = {"Bucket": BUCKET, "Key": key}
        self.name["UploadId"] = s3.create_multipart_upload(**self.name, **options)["UploadId"]

    def part(self, number: int, data: bytes) -> Part:
        return {"PartNumber": number, "ETag": self.s3.upload_part(**self.name, PartNumber=number, Body=data)["ETag"]}

    def copy(self, number: int, source: str, **options: Any) -> Part:
        copied = self.s3.upload_part_copy(**self.name, PartNumber=number, CopySource=f"{BUCKET}/{source}", **options)
        return {"PartNumber": number, "ETag": copied["CopyPartResult"]["ETag"]}

    def complete(self, parts: list[Part], **options: Any) -> str:
        return self.s3.complete_multipart_upload(**self.name, MultipartUpload={"Parts": parts}, **options)["ETag"]


def stored_bytes() -> int:
    return json.loads(weft("status", "-o", "json"))["pools"][0]["liveBytes"]


class Parts(Case):
    def test_an_object_appears_whole_and_moves_no_data(self) -> None:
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

    def test_parts_can_be_ranges_of_another_object(self) -> None:
        data, upload, parts = content(3, 9 * MIB), Upload(self.s3, "ranges"), []
        self.put("source", data)
        for number, (start, end) in enumerate([(MIB + 1, 7 * MIB), (5, 100)], 1):
            parts.append(upload.copy(number, "source", CopySourceRange=f"bytes={start}-{end}"))
        upload.complete(parts)
        self.s3.delete_object(Bucket=BUCKET, Key="source")
        self.assertTrue(self.get("ranges") == data[MIB + 1 : 7 * MIB + 1] + data[5:101])

    def test_a_range_must_lie_within_its_source(self) -> None:
        upload = Upload(self.s3, "short")
        self.put("five", b"12345")
        for asked, code in [
            ("0-5", "InvalidRange"),
            ("5-5", "InvalidRange"),
            ("1-", "InvalidArgument"),
            ("-2", "InvalidArgument"),
        ]:
            with self.refused(code):
                upload.copy(1, "five", CopySourceRange=f"bytes={asked}")
        self.assertNotIn("Parts", self.s3.list_parts(**upload.name))

    def test_the_whole_has_a_checksum_and_each_part_can_be_read(self) -> None:
        def crc32(data: bytes) -> bytes:
            return zlib.crc32(data).to_bytes(4, "big")

        def sha256(data: bytes) -> bytes:
            return hashlib.sha256(data).digest()

        def text(digest: bytes) -> str:
            return base64.b64encode(digest).decode()

        pieces = [content(6, 5 * MIB + 1), b"tail"]
        self.put("head", pieces[0] + b"more")
        for algorithm, kind, digest, whole in [
            ("CRC32", "FULL_OBJECT", crc32, text(crc32(b"".join(pieces)))),
            ("SHA256", "COMPOSITE", sha256, text(sha256(b"".join(map(sha256, pieces)))) + "-2"),
        ]:
            field, name = f"Checksum{algorithm}", {"Bucket": BUCKET, "Key": kind}
            upload = Upload(self.s3, kind, ChecksumAlgorithm=algorithm, ChecksumType=kind, Tagging="a=b")
            parts = [upload.copy(1, "head", CopySourceRange=f"bytes=0-{5 * MIB}"), upload.part(2, pieces[1])]
            with self.refused("BadDigest"):
                upload.complete(parts, **{field: text(digest(b""))})
            with self.refused("InvalidRequest"):
                upload.complete(parts, MpuObjectSize=1)
            etag = upload.complete(parts, **{field: whole})
            read = self.s3.get_object(**name, ChecksumMode="ENABLED")
            self.assertEqual((read[field], read["ChecksumType"], read["TagCount"]), (whole, kind, 1))
            self.assertTrue(read["Body"].read() == b"".join(pieces))
            found = self.s3.get_object_attributes(**name, ObjectAttributes=["ETag", "Checksum", "ObjectParts"])
            self.assertEqual((found["ETag"], found["Checksum"][field]), (etag.strip('"'), whole))
            for number, piece in enumerate(pieces, 1):
                expected = {"PartNumber": number, "Size": len(piece), field: text(digest(piece))}
                self.assertEqual(found["ObjectParts"]["Parts"][number - 1], expected)
                read = self.s3.get_object(**name, PartNumber=number)
                self.assertTrue(read["Body"].read() == piece and read["PartsCount"] == 2)
            with self.refused("InvalidPart"):
                self.get(kind, PartNumber=3)

    def test_uploads_are_listed_in_pages(self) -> None:
        ids = [Upload(self.s3, f"paged/{key}").name["UploadId"] for key in ["a", "a", "b/1", "b/2", "c"]]
        pages = self.s3.get_paginator("list_multipart_uploads").paginate(
            Bucket=BUCKET, Prefix="paged/", Delimiter="/", PaginationConfig={"PageSize": 1}
        )
        listed = [
            it.get("UploadId") or it["Prefix"] for page in pages for it in page.get("Uploads") or page["CommonPrefixes"]
        ]
        self.assertEqual(listed, [*sorted(ids[:2]), "paged/b/", ids[4]])

    def test_an_aborted_upload_is_gone(self) -> None:
        upload = Upload(self.s3, "aborted")
        upload.part(1, content(4, MIB))
        self.assertEqual(len(self.s3.list_multipart_uploads(Bucket=BUCKET, Prefix="aborted")["Uploads"]), 1)
        self.s3.abort_multipart_upload(**upload.name)
        with self.refused("NoSuchUpload"):
            upload.part(2, b"late")


class Expiry(Case):
    def test_an_abandoned_upload_is_removed(self) -> None:
        upload = Upload(self.s3, "abandoned")
        wait_until("the upload is gone", lambda: b".weft-uploads" not in weft("ls", "--volume", BUCKET))
        with self.refused("NoSuchUpload"):
            upload.part(1, b"late")


class Large(Case):
    def test_a_gibibyte_arrives_although_a_server_is_killed(self) -> None:
        upload, noise = Upload(self.s3, "large"), content(5, 17 * MIB)

        def piece(number: int) -> bytes:
            return noise[number * 4099 :][: 16 * MIB]

        def send(number: int) -> Part:
            if number == 20:
                weft("dev", "kill", "main-data-1")
            return upload.part(number, piece(number))

        with ThreadPoolExecutor(3) as pool:
            upload.complete(list(pool.map(send, range(1, 65))))
        body = self.s3.get_object(Bucket=BUCKET, Key="large")["Body"]
        for number in range(1, 65):
            self.assertTrue(body.read(16 * MIB) == piece(number), number)
        self.assertEqual(body.read(), b"")
