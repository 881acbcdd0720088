"""What the gateway refuses, and how it reads bodies."""

import base64
import hmac
import json
import os
from collections.abc import Callable

from gateway import BUCKET, MIB, Case, client, content, fetch, used_bytes, wait_until
from wire import SIGNED_CHUNKS, UNSIGNED_CHUNKS, Request, chunked_headers, crc32, send


class Refusals(Case):
    def test_a_request_that_is_not_understood_has_no_effect(self) -> None:
        self.put("kept", b"precious", Tagging="a=b")
        upload = self.s3.create_multipart_upload(Bucket=BUCKET, Key="kept")["UploadId"]
        queries = ["annotation", "renameObject", "partNumber=1&future", "versionId=3", "tagging&future", "retention"]
        headers = [
            {"x-amz-future": "1"},
            {"x-amz-rename-source": "other"},
            {"x-amz-write-offset-bytes": "8"},
            {"x-amz-if-match-size": "1"},
            {"x-amz-acl": "public-read"},
            {"x-amz-storage-class": "GLACIER"},
            {"x-amz-checksum-sha512": "AAAA"},
            {"x-amz-copy-source-range": "bytes=0-0"},
            {"content-range": "bytes 0-3/8"},
            {"if-unmodified-since": "Sat, 01 Jan 2000 00:00:00 GMT"},
            {"if-match": ""},
        ]
        requests: list[tuple[str, str, dict[str, str]]] = [
            (method, f"kept?{query}", {}) for method in ["PUT", "DELETE"] for query in queries
        ]
        requests += [(method, "kept", it) for method in ["PUT", "DELETE"] for it in headers]
        requests += [("PUT", "kept?partNumber=1", {}), ("PUT", f"kept?uploadId={upload}", {})]
        requests += [("GET", "kept?annotation", {}), ("GET", "?future", {}), ("DELETE", "kept", {"if-none-match": "*"})]
        for method, target, header in requests:
            reply = send(method, target, b"note" if method == "PUT" else b"", header)
            self.assertEqual((reply.status, b"NotImplemented" in reply.body), (501, True), (method, target, header))
        self.assertEqual(self.get("kept"), b"precious")
        self.assertEqual(self.s3.get_object_tagging(Bucket=BUCKET, Key="kept")["TagSet"], [{"Key": "a", "Value": "b"}])

    def test_what_sdks_and_proxies_add_is_served(self) -> None:
        added = {"x-amz-user-agent": "sdk", "x-amzn-trace-id": "Root=1", "amz-sdk-request": "attempt=1"}
        self.assertEqual(send("PUT", "added?x-id=PutObject&x-amz-meta-colour=red", b"body", added).status, 200)
        reply = send("GET", "added?x-id=GetObject", headers=added)
        self.assertEqual((reply.body, reply.headers["x-amz-meta-colour"]), (b"body", "red"))

    def test_a_batch_with_a_wrong_checksum_deletes_nothing(self) -> None:
        self.put("batch")
        document = b"<Delete><Object><Key>batch</Key></Object></Delete>"
        self.assertIn(b"BadDigest", send("POST", "?delete", document, {"x-amz-checksum-crc32": crc32(b"other")}).body)
        self.assertEqual(self.keys("batch"), ["batch"])

    def test_a_presigned_url_lasts_at_most_a_week(self) -> None:
        self.put("week", b"week")
        for signer in [self.s3, client(signature_version="s3")]:
            for days, status in [(7, 200), (8, 403)]:
                url = signer.generate_presigned_url("get_object", {"Bucket": BUCKET, "Key": "week"}, days * 86400)
                self.assertEqual(fetch(url)[0], status, url)

    def test_version_2_signs_only_what_it_covers(self) -> None:
        old = client(signature_version="s3")
        url = old.generate_presigned_url("put_object", {"Bucket": BUCKET, "Key": "old"})
        self.assertEqual(fetch(url, "PUT", b"", x_amz_acl="private", content_type="")[0], 403)
        for added in ["x-amz-tagging=a", "tagging&tagging", "uploadId=1&uploadId=1"]:
            self.assertIn(fetch(f"{url}&{added}", "PUT", b"", content_type="")[0], [400, 501], added)
        self.assertEqual(self.keys("old"), [])
        self.assertEqual(fetch(url, "PUT", b"old", content_type="")[0], 200)
        self.assertIn(fetch(old.generate_presigned_url("list_objects", {"Bucket": BUCKET}))[0], [400, 403])
        with self.refused("InvalidRequest"):
            old.get_object(Bucket=BUCKET, Key="old")


class Answers(Case):
    def test_each_has_its_own_id(self) -> None:
        first, second = send("GET", "absent"), send("GET", "absent")
        self.assertIn(f"<RequestId>{first.headers['x-amz-request-id']}</RequestId>".encode(), first.body)
        self.assertNotEqual(first.headers["x-amz-request-id"], second.headers["x-amz-request-id"])

    def test_a_cache_can_renew_and_resume(self) -> None:
        etag = self.put("cached", b"0123", CacheControl="max-age=5")["ETag"]
        status, headers, _ = send("GET", "cached", headers={"if-none-match": etag})
        self.assertEqual((status, headers["etag"], headers["cache-control"]), (304, etag, "max-age=5"))
        for version, expected in [(etag, b"23"), ('"other"', b"0123")]:
            self.assertEqual(send("GET", "cached", headers={"range": "bytes=2-", "if-range": version}).body, expected)

    def test_a_bucket_can_be_named_by_its_host(self) -> None:
        host = f"{BUCKET}.s3.localhost"
        self.assertEqual(Request("PUT", "/hosted/key", 6, {}, host).finish(b"hosted").status, 200)
        self.assertIn(b"<Key>hosted/key</Key>", Request("GET", "/?prefix=hosted", 0, {}, host).finish().body)
        self.assertEqual(Request("GET", f"/{BUCKET}/hosted/key", 0, {}, "s3.localhost").finish().body, b"hosted")
        self.assertEqual(Request("GET", "/hosted/key", 0, {}, "default.s3.localhost").finish().status, 403)


class Bodies(Case):
    def test_one_large_chunk_is_stored_as_it_arrives(self) -> None:
        data, before = content(1, 10 * MIB), used_bytes()
        body = b"%x\r\n%s\r\n0\r\nx-amz-checksum-crc32:%s\r\n\r\n" % (len(data), data, crc32(data).encode())
        request = Request("PUT", f"/{BUCKET}/chunk", len(body), chunked_headers(UNSIGNED_CHUNKS, len(data)))
        request.send(body[: 9 * MIB])
        wait_until("the start of the chunk is stored", lambda: used_bytes() >= before + 8 * MIB)
        self.assertEqual(self.keys("chunk"), [])
        self.assertEqual(request.finish(body[9 * MIB :]).status, 200)
        self.assertTrue(self.get("chunk") == data)

    def test_signed_chunks_count_only_if_all_are_as_signed(self) -> None:
        chunks = [b"a" * (MIB + 1), b"b" * 10]
        data = b"".join(chunks)

        def put(change: Callable[[list[bytes]], list[bytes]], checksum: str = crc32(data)) -> int:
            headers = chunked_headers(SIGNED_CHUNKS, len(data))
            probe = Request("PUT", f"/{BUCKET}/signed", 0, headers)
            length = len(b"".join(change(list(probe.signed_chunks(chunks, f"x-amz-checksum-crc32:{checksum}")))))
            self.assertEqual(probe.finish().status, 400)
            request = Request("PUT", f"/{BUCKET}/signed", length, headers)
            pieces = list(request.signed_chunks(chunks, f"x-amz-checksum-crc32:{checksum}"))
            return request.finish(b"".join(change(pieces))).status

        self.assertEqual(put(lambda it: [it[0], it[1].replace(b"b" * 10, b"c" * 10), *it[2:]]), 403)
        self.assertEqual(put(lambda it: [it[1], it[0], *it[2:]]), 403)
        self.assertEqual(put(lambda it: [*it[:3], it[3].split(b"\n")[0] + b"\n\r\n"]), 403)
        self.assertEqual(put(lambda it: it[:3]), 400)
        self.assertEqual(put(lambda it: it[:2]), 400)
        self.assertEqual(put(lambda it: it, crc32(b"other")), 400)
        self.assertEqual(self.keys("signed"), [])
        self.assertEqual(put(lambda it: it), 200)
        self.assertTrue(self.get("signed") == data)

    def test_uploads_that_stall_hold_up_no_other(self) -> None:
        data = content(2, 5 * MIB)
        stalled = [Request("PUT", f"/{BUCKET}/stalled/{it}", 300_000, {}) for it in range(40)]
        for request in stalled:
            request.send(data[:270_000])
        self.put("prompt", data)
        # Had that waited for them to be dropped, they could not go on.
        self.assertEqual({it.finish(data[270_000:300_000]).status for it in stalled}, {200})
        self.assertTrue(self.get("stalled/39") == data[:300_000] and self.get("prompt") == data)


class Forms(Case):
    def post(self, fields: dict[str, str], data: bytes, url: str = f"{os.environ['ENDPOINT']}/{BUCKET}") -> int:
        head = '--edge\r\nContent-Disposition: form-data; name="{}"{}\r\n\r\n'
        body = "".join(f"{head.format(name, '')}{value}\r\n" for name, value in fields.items())
        body += head.format("file", '; filename="a.txt"')
        document = body.encode() + data + b"\r\n--edge--\r\n"
        return fetch(url, "POST", document, content_type="multipart/form-data; boundary=edge")[0]

    def test_a_form_stores_what_its_policy_allows(self) -> None:
        data = content(3, 5 * MIB)
        conditions = [["content-length-range", 2, len(data)], ["starts-with", "$x-amz-meta-by", "m"]]
        for version in ["s3v4", "s3"]:
            key, signer = f"{version}-form/${{filename}}", client(signature_version=version)
            fields = signer.generate_presigned_post(BUCKET, key, {"x-amz-meta-by": "me"}, list(conditions))["fields"]
            for change, body, status in [
                ({}, data + b"x", 400),
                ({}, b"x", 400),
                ({"key": "elsewhere"}, b"xx", 403),
                ({"x-amz-meta-by": "you"}, b"xx", 403),
                ({"content-type": "text/html"}, b"xx", 403),
                ({"policy": fields["policy"][:-4]}, b"xx", 403),
            ]:
                self.assertEqual(self.post(fields | change, body), status, change)
            self.assertEqual(self.keys(version + "-form") + self.keys("elsewhere"), [])
            self.assertEqual(self.post(fields, data), 204)
            stored = self.s3.get_object(Bucket=BUCKET, Key=f"{version}-form/a.txt")
            self.assertTrue(stored["Body"].read() == data and stored["Metadata"] == {"by": "me"})

    def test_a_policy_needs_a_date_and_a_bucket(self) -> None:
        for date, conditions, status in [
            ("2999-01-01 00:00:00+00:00", [{"bucket": BUCKET}], 400),
            ("2999-01-01T00:00:00Z", [], 403),
            ("2999-01-01T00:00:00Z", [{"bucket": BUCKET}], 201),
        ]:
            given = {"key": "dated", "success_action_status": "201"}
            document = json.dumps({"expiration": date, "conditions": [{it: given[it]} for it in given] + conditions})
            policy = base64.b64encode(document.encode())
            signature = base64.b64encode(hmac.digest(os.environ["OWN_SECRET"].encode(), policy, "sha1")).decode()
            fields = {"AWSAccessKeyId": os.environ["OWN_ID"], "policy": policy.decode(), "signature": signature}
            self.assertEqual(self.post(fields | given, b"x"), status, document)

    def test_a_form_has_the_rights_of_its_key(self) -> None:
        for signer, seconds in [(client("READER"), 60), (client("OTHER"), 60), (self.s3, -1)]:
            fields = signer.generate_presigned_post(BUCKET, "denied", ExpiresIn=seconds)["fields"]
            self.assertEqual(self.post(fields, b"x"), 403)
        self.assertEqual(self.post({"key": "denied"}, b"x"), 403)
        public = self.s3.generate_presigned_post(BUCKET, "denied", {"acl": "public-read"}, [{"acl": "public-read"}])
        self.assertEqual(self.post(public["fields"], b"x"), 501)
        self.assertEqual(self.keys("denied"), [])
