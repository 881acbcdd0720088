"""Adapts Ceph's s3-tests to a gateway whose buckets are volumes, without a change to the suite's files.

scripts/s3-tests loads it, in a directory with `weft`, a running file system, and the output of `weft dev up`.
"""

import json
import re
import subprocess
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from urllib.parse import urlsplit

import boto3
import pytest

EXCLUDED_MARKS = {
    "appendobject",
    "auth_aws2",
    "bucket_encryption",
    "bucket_logging",
    "bucket_logging_cleanup",
    "bucket_policy",
    "cloud_restore",
    "cloud_transition",
    "delete_marker",
    "encryption",
    "fails_on_aws",
    "iam_account",
    "iam_user",
    "lifecycle",
    "lifecycle_expiration",
    "lifecycle_transition",
    "object_lock",
    "object_ownership",
    "sse_s3",
    "storage_class",
    "versioning",
}
# For the tests that have no mark. These match a name without its `test_`.
EXCLUDED_NAMES = {
    "versions": r"version|_current_",
    "ACLs": r"acl|^access_bucket_",
    "policies": r"bucket_policy|with_policy|block_public|public_block",
    "anonymous access": r"anon|^object_raw_get(_object_gone)?$",
    "other users": r"tenant|not_owned|^list_multipart_upload_owner",
    "other features": r"object_lock|cors|torrent|bucket_tagging|logging|lifecycle|sse_|encrypt",
    "making and deleting buckets": r"^bucket_(create_(?!special_key)|delete|recreate)|bucket_gone",
    "several buckets": r"^buckets_|^list_buckets_paginated|diff_bucket|^bucket_list_distinct",
    "missing buckets": r"notexist|nonexist_bucket|bucket_not_found",
}
VOLUME_NUMBERS = count(1)


def weft(*arguments: str) -> bytes:
    return subprocess.run(["./weft", *arguments], stdout=subprocess.PIPE, check=True).stdout


def is_excluded(test: pytest.Function) -> bool:
    name = test.originalname.removeprefix("test_")
    is_marked = any(mark.name in EXCLUDED_MARKS for mark in test.iter_markers())
    return is_marked or any(re.search(pattern, name) for pattern in EXCLUDED_NAMES.values())


def expected_failures() -> dict[str, str]:
    """The reason for each test, which is the comment above it."""
    reasons, reason = {}, ""
    for line in Path(__file__).with_name("expected-failures.txt").read_text().splitlines():
        if line.startswith("# "):
            reason = line.removeprefix("# ")
        elif line:
            reasons[line] = reason
    return reasons


def pytest_configure() -> None:
    """The selected tests use CreateBucket only for their set-up, so it is answered here, and its ACL is dropped."""
    boto3.setup_default_session()
    created = SimpleNamespace(status_code=200), {"ResponseMetadata": {"HTTPStatusCode": 200}}
    boto3.DEFAULT_SESSION.events.register("before-call.s3.CreateBucket", lambda **_: created)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Function]) -> None:
    excluded, reasons = list(filter(is_excluded, items)), expected_failures()
    # pytest's own counts have a test once for each set of its parameters.
    some, total = (len({test.originalname for test in tests}) for tests in (excluded, items))
    config.get_terminal_writer().line(f"\n{some} of {total} test functions are excluded")
    config.hook.pytest_deselected(items=excluded)
    items[:] = [test for test in items if test not in excluded]
    for test in items:
        if test.name in reasons:
            test.add_marker(pytest.mark.xfail(reason=reasons[test.name], strict=True))


def connect(settings: Any, volume: str, monkeypatch: pytest.MonkeyPatch) -> None:
    """Makes a new credential of the volume the suite's main user."""
    gateway = json.loads(Path("up.json").read_text())["s3"]
    key = json.loads(weft("volume", "credentials", volume, "-o", "json"))["s3"]
    url = urlsplit(gateway["endpoint"])
    settings.default_endpoint, settings.default_host, settings.default_port = url.geturl(), url.hostname, url.port
    settings.default_is_secure, settings.default_ssl_verify = True, gateway["caFile"]
    settings.main_access_key, settings.main_secret_key = key["accessKeyId"], key["secretAccessKey"]
    settings.main_user_id = settings.main_display_name = volume
    settings.main_api_name = ""
    for variable in "REQUESTS_CA_BUNDLE", "SSL_CERT_FILE":
        monkeypatch.setenv(variable, gateway["caFile"])


@pytest.fixture(autouse=True)
def bucket(configfile: Any, request: pytest.FixtureRequest, monkeypatch: pytest.MonkeyPatch) -> Iterator[None]:
    """A new volume, which stands for every bucket that the test makes."""
    # It can be imported only once pytest has collected the tests.
    import s3tests.functional as suite

    volume = f"volume-{next(VOLUME_NUMBERS)}"
    weft("volume", "create", volume)
    connect(configfile, volume, monkeypatch)
    # This one test needs its second bucket to differ from the first.
    volumes = [volume, "other"] if request.node.name == "test_post_object_wrong_bucket" else [volume]
    for other in volumes[1:]:
        weft("volume", "create", other)
    names = iter(volumes)

    def object_without_acl(bucket_acl: str, object_acl: str, client: Any = None) -> str:
        suite.get_client().put_object(Bucket=volume, Key="foo")
        return volume

    for module in suite, request.module:
        monkeypatch.setattr(module, "get_new_bucket_name", lambda: next(names, volume), raising=False)
    monkeypatch.setattr(request.module, "_setup_bucket_object_acl", object_without_acl, raising=False)
    # These would delete the buckets of each of the suite's users.
    for step in "setup", "teardown":
        monkeypatch.setattr(suite, step, lambda: None)
    yield
    for name in volumes:
        weft("volume", "delete", "--force", name)
