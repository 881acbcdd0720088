"""Single objects, listings, and who may reach them."""

import hashlib
import os
import random
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

from botocore.exceptions import ClientError
from gateway import BUCKET, MIB, Case, client, content, fetch, weft


class Objects(Case):
    def test_round_trips_with_metadata_and_checksums(self) -> None:
        for length in [0, 100, 70_000, 9 * MIB + 1]:
            key, data = f"trip/é +%{length}", content(length, length)
            etag = self.put(key, data, Metadata={"colour": "red"}, ContentType="text/x-weft")["ETag"]
            self.assertEqual(etag, f'"{hashlib.md5(data).hexdigest()}"')
            head = self.s3.head_object(Bucket=BUCKET, Key=key, ChecksumMode="ENABLED")
            self.assertEqual((head["ContentLength"], head["ETag"]), (length, etag))
            self.assertEqual((head["Metadata"], head["ContentType"]), ({"colour": "red"}, "text/x-weft"))
            self.assertIn("ChecksumCRC32", head)
            self.assertTrue(self.get(key) == data == weft("cat", "--volume", BUCKET, f"/{key}"))

    def test_a_body_with_a_wrong_checksum_changes_nothing(self) -> None:
        self.put("sums", b"old", ChecksumAlgorithm="SHA256")
        for wrong in [{"ChecksumCRC32": "AAAAAA=="}, {"ContentMD5": "A" * 22 + "=="}]:
            with self.refused("BadDigest"):
                self.put("sums", content(1, MIB), **wrong)
        self.assertEqual(self.get("sums"), b"old")

    def test_ranges_and_conditions(self) -> None:
        data = content(2, 5 * MIB)
        etag = self.put("ranges", data)["ETag"]
        for asked, part in [("10-19", data[10:20]), ("-7", data[-7:]), ("4194300-", data[4194300:])]:
            self.assertTrue(self.get("ranges", Range=f"bytes={asked}", IfMatch=etag) == part, asked)
        modified = self.s3.head_object(Bucket=BUCKET, Key="ranges")["LastModified"]
        for code, options in [
            ("InvalidRange", {"Range": f"bytes={len(data)}-"}),
            ("304", {"IfNoneMatch": etag}),
            ("304", {"IfModifiedSince": modified}),
            ("PreconditionFailed", {"IfMatch": '"other"'}),
            ("PreconditionFailed", {"IfUnmodifiedSince": modified - timedelta(seconds=1)}),
        ]:
            with self.refused(code):
                self.get("ranges", **options)

    def test_one_conditional_put_wins(self) -> None:
        def attempt(number: int, **condition: str) -> str | None:
            try:
                return self.put("race/key", b"%d" % number, **condition)["ETag"]
            except ClientError as error:
                self.assertEqual(error.response["Error"]["Code"], "PreconditionFailed")
                return None

        with ThreadPoolExecutor(6) as pool:
            [first] = filter(None, pool.map(lambda it: attempt(it, IfNoneMatch="*"), range(6)))
            [second] = filter(None, pool.map(lambda it: attempt(it, IfMatch=first), range(6, 12)))
        self.assertEqual(second, f'"{hashlib.md5(self.get("race/key")).hexdigest()}"')

    def test_one_conditional_put_of_a_directory_wins(self) -> None:
        def wins(_: int) -> bool:
            try:
                return bool(self.put("claimed/", b"", IfNoneMatch="*"))
            except ClientError:
                return False

        with ThreadPoolExecutor(6) as pool:
            self.assertEqual(sum(pool.map(wins, range(6))), 1)

    def test_a_file_that_changes_outside_gets_another_etag(self) -> None:
        etag = self.put("outside", b"one")["ETag"]
        weft("txn", "--volume", BUCKET, "write", "-", "/outside", "0", data=b"two")
        self.assertEqual(self.get("outside", IfNoneMatch=etag), b"two")

    def test_a_copy_outlives_its_source(self) -> None:
        data = content(3, 6 * MIB)
        self.put("copies/source", data, Metadata={"kept": "yes"})
        self.s3.copy_object(Bucket=BUCKET, Key="copies/deep/copy", CopySource=f"{BUCKET}/copies/source")
        self.s3.delete_object(Bucket=BUCKET, Key="copies/source")
        self.assertTrue(self.get("copies/deep/copy") == data)
        self.assertEqual(self.s3.head_object(Bucket=BUCKET, Key="copies/deep/copy")["Metadata"], {"kept": "yes"})

    def test_writers_of_one_key_all_succeed(self) -> None:
        with ThreadPoolExecutor(10) as pool:
            etags = list(pool.map(lambda it: self.put("contended/key", b"%d" % it)["ETag"], range(40)))
        self.assertEqual(
            self.s3.head_object(Bucket=BUCKET, Key="contended/key")["ETag"], etags[int(self.get("contended/key"))]
        )

    def test_tags_are_set_copied_and_removed(self) -> None:
        def tags(key: str) -> dict[str, str]:
            return {it["Key"]: it["Value"] for it in self.s3.get_object_tagging(Bucket=BUCKET, Key=key)["TagSet"]}

        name, etag = {"Bucket": BUCKET, "Key": "tagged"}, self.put("tagged", Tagging="a=1&b+c=%C3%A9")["ETag"]
        self.s3.copy_object(Bucket=BUCKET, Key="kept tags", CopySource=name)
        self.s3.copy_object(Bucket=BUCKET, Key="new tags", CopySource=name, TaggingDirective="REPLACE", Tagging="d=")
        self.s3.put_object_tagging(**name, Tagging={"TagSet": [{"Key": "e", "Value": "2"}]})
        for wrong in [["e", "e"], ["k" * 129], list("0123456789a")]:
            with self.refused("InvalidTag"):
                self.s3.put_object_tagging(**name, Tagging={"TagSet": [{"Key": it, "Value": ""} for it in wrong]})
        self.assertEqual(
            [tags("kept tags"), tags("new tags"), tags("tagged")], [{"a": "1", "b c": "é"}, {"d": ""}, {"e": "2"}]
        )
        self.assertEqual(self.s3.get_object(**name, IfMatch=etag)["TagCount"], 1)
        self.s3.delete_object_tagging(**name)
        self.put("kept tags")
        self.assertEqual([tags("tagged"), tags("kept tags")], [{}, {}])

    def test_a_bucket_says_that_it_has_no_further_features(self) -> None:
        self.put("only version")
        self.assertNotIn("Status", self.s3.get_bucket_versioning(Bucket=BUCKET))
        [version] = self.s3.list_object_versions(Bucket=BUCKET, Prefix="only")["Versions"]
        self.assertEqual(self.get(version["Key"], VersionId=version["VersionId"]), b"x")
        [grant] = self.s3.get_object_acl(Bucket=BUCKET, Key="only version")["Grants"]
        self.assertEqual((grant["Grantee"]["ID"], grant["Permission"]), (BUCKET, "FULL_CONTROL"))
        for ask, code in [
            (self.s3.get_bucket_policy, "NoSuchBucketPolicy"),
            (self.s3.get_bucket_lifecycle_configuration, "NoSuchLifecycleConfiguration"),
            (self.s3.get_object_lock_configuration, "ObjectLockConfigurationNotFoundError"),
        ]:
            with self.refused(code):
                ask(Bucket=BUCKET)

    def test_deleting_the_last_key_removes_the_directories_that_it_implied(self) -> None:
        for key in ["gone/a/b", "gone/c", "marker/", "marker/d"]:
            self.put(key, b"")
        doomed = [{"Key": key} for key in ["gone/a/b", "gone/c", "gone/absent", "marker/d"]]
        self.assertEqual(len(self.s3.delete_objects(Bucket=BUCKET, Delete={"Objects": doomed})["Deleted"]), 4)
        self.assertNotIn(b"gone", weft("ls", "--volume", BUCKET))
        self.assertEqual(self.keys("marker"), ["marker/"])
        with self.refused("NoSuchKey"):
            self.get("gone/c")

    def test_what_is_not_served_is_refused(self) -> None:
        self.put("bad/file")
        for key in ["bad//a", "bad/../a", "bad/./a", "bad/file/below", "bad", ".weft-uploads/a"]:
            with self.subTest(key), self.refused("InvalidArgument"):
                self.put(key)
        with self.refused("KeyTooLongError"):
            self.put("n" * 256)
        with self.refused("NotImplemented"):
            self.put("bad/secret", ServerSideEncryption="AES256")
        with self.refused("NotImplemented"):
            self.s3.put_bucket_versioning(Bucket=BUCKET, VersioningConfiguration={"Status": "Enabled"})
        self.assertEqual(self.keys("bad"), ["bad/file"])


class Listings(Case):
    def test_pages_agree_with_sorted_keys(self) -> None:
        rng = random.Random(1)
        directories, files = ["a", "a.b", "a-", "a0", "é"], ["a.txt", "a!", "b", "a b", "z"]
        keys = {"/".join(["list", *rng.choices(directories, k=rng.randrange(3)), rng.choice(files)]) for _ in range(50)}
        for key in keys:
            self.put(key)
        for prefix in ["list", "list/", "list/a", "list/a/", "list/a.", "list/none"]:
            for delimiter, size, version in [("", 7, "_v2"), ("/", 2, "_v2"), ("/", 1, ""), (".", 3, "")]:
                expected = set()
                for key in filter(lambda it: it.startswith(prefix), keys):
                    end = key.find(delimiter, len(prefix)) if delimiter else -1
                    expected.add(key if end < 0 else key[: end + 1])
                pages = self.s3.get_paginator(f"list_objects{version}").paginate(
                    Bucket=BUCKET, Prefix=prefix, Delimiter=delimiter, PaginationConfig={"PageSize": size}
                )
                listed = []
                for page in pages:
                    found = [it["Key"] for it in page.get("Contents", [])]
                    self.assertEqual(found, sorted(found, key=str.encode))
                    listed += sorted(found + [it["Prefix"] for it in page.get("CommonPrefixes", [])], key=str.encode)
                self.assertEqual(listed, sorted(expected, key=str.encode), (prefix, delimiter, size, version))


class Rights(Case):
    def test_a_client_that_is_still_sending_sees_its_refusal(self) -> None:
        self.assertEqual(fetch(f"{os.environ['ENDPOINT']}/{BUCKET}/large", "PUT", bytes(16 << 20))[0], 403)

    def test_a_key_has_the_rights_of_its_credential(self) -> None:
        self.put("rights", b"mine")
        reader, other = client("READER"), client("OTHER")
        self.assertEqual([it["Name"] for it in reader.list_buckets()["Buckets"]], [BUCKET])
        reader.head_bucket(Bucket=BUCKET)
        self.assertEqual(reader.get_object(Bucket=BUCKET, Key="rights")["Body"].read(), b"mine")
        for request in [
            lambda: reader.put_object(Bucket=BUCKET, Key="rights"),
            lambda: reader.delete_objects(Bucket=BUCKET, Delete={"Objects": [{"Key": "rights"}]}),
            lambda: other.get_object(Bucket=BUCKET, Key="rights"),
            lambda: other.copy_object(Bucket="default", Key="copy", CopySource=f"{BUCKET}/rights"),
        ]:
            with self.refused("AccessDenied"):
                request()
        with self.refused("SignatureDoesNotMatch"):
            client(secret="wrong").list_buckets()
        self.assertEqual(fetch(f"{os.environ['ENDPOINT']}/{BUCKET}/rights")[0], 403)
        weft("volume", "credentials", BUCKET, "--revoke", os.environ["READER_ID"])
        with self.refused("InvalidAccessKeyId"):
            reader.list_buckets()

    def test_a_presigned_url_allows_one_request(self) -> None:
        self.put("private", b"private")
        put, get = (
            self.s3.generate_presigned_url(f"{verb}_object", {"Bucket": BUCKET, "Key": "signed"})
            for verb in ["put", "get"]
        )
        self.assertEqual(fetch(put, "PUT", b"signed")[0], 200)
        self.assertEqual(fetch(put, "PUT", b"", x_amz_copy_source=f"{BUCKET}/private")[0], 403)
        self.assertEqual(fetch(get.replace("/signed", "/private"))[0], 403)
        self.assertEqual(fetch(get, "DELETE")[0], 403)
        self.assertEqual(fetch(get), (200, b"signed"))
