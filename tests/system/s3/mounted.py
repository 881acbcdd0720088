"""What users of a mount see of S3's doings. The volume is mounted at MOUNT."""

import hashlib
import json
import os
import stat
from pathlib import Path

from gateway import BUCKET, MIB, Case, content, wait_until, weft
from uploads import Upload

ROOT = Path(os.environ["MOUNT"])
ALICE, BOB = 1001, 1002


def make(name: str, owner: int, mode: int, data: bytes | None = b"secret") -> None:
    path = ROOT / name
    if data is None:
        path.mkdir()
    else:
        path.write_bytes(data)
    os.chown(path, owner, owner)
    path.chmod(mode)


def access(name: str) -> tuple[int, int, int]:
    found = (ROOT / name).lstat()
    return found.st_uid, found.st_gid, stat.S_IMODE(found.st_mode)


class Permissions(Case):
    def copy(self, source: str, key: str) -> None:
        self.s3.copy_object(Bucket=BUCKET, Key=key, CopySource=f"{BUCKET}/{source}")

    def test_no_write_widens_access(self) -> None:
        make("open", BOB, 0o777, None)
        make("open/private", ALICE, 0o600)
        make("open/program", ALICE, 0o4750)
        make("open/public", ALICE, 0o644)
        make("home", ALICE, 0o700, None)
        make("home/notes", ALICE, 0o644)
        self.copy("open/private", "open/copy")
        self.copy("open/public", "open/public copy")
        self.copy("home/notes", "open/notes")
        self.copy("home/notes", "home/notes copy")
        upload = Upload(self.s3, "open/joined")
        upload.complete([upload.copy(1, "open/private", CopySourceRange="bytes=0-2")])
        self.copy("open/public", "open/private")
        self.put("open/copy")
        upload = Upload(self.s3, "open/notes")
        upload.complete([upload.part(1, b"x")])
        self.put("open/program")
        self.put("open/new")
        expected = {f"open/{name}": (ALICE, ALICE, 0o600) for name in ["private", "copy", "notes", "joined"]}
        expected |= {"home/notes copy": (ALICE, ALICE, 0o600), "open/program": (ALICE, ALICE, 0o750)}
        expected |= {"open/public copy": (BOB, BOB, 0o644), "open/new": (BOB, BOB, 0o666)}
        self.assertEqual({name: access(name) for name in expected}, expected)

    def test_parts_are_private(self) -> None:
        ROOT.chmod(0o777)
        upload = Upload(self.s3, "unfinished")
        upload.part(1, b"secret")
        directory = f".weft-uploads/{upload.name['UploadId']}"
        found = [access(name) for name in [".weft-uploads", directory, f"{directory}/00001"]]
        self.assertEqual(found, [(0, 0, 0o700), (0, 0, 0o700), (0, 0, 0o600)])
        self.s3.abort_multipart_upload(**upload.name)

    def test_a_key_follows_no_link(self) -> None:
        make("real", ALICE, 0o700, None)
        make("real/file", ALICE, 0o600)
        (ROOT / "link").symlink_to("real")
        (ROOT / "file link").symlink_to("real/file")
        for key in ["link/file", "file link"]:
            with self.refused("NoSuchKey"):
                self.get(key)
            with self.refused("NoSuchKey"):
                self.copy(key, "leaked")
            self.s3.delete_object(Bucket=BUCKET, Key=key)
        for key in ["link/file", "link/new/file", "link/"]:
            with self.refused("InvalidArgument"):
                self.put(key, b"")
        with self.refused("PreconditionFailed"):
            self.put("file link", IfNoneMatch="*")
        self.assertEqual(self.keys("link/"), [])
        self.put("file link")
        self.assertEqual((os.listdir(ROOT / "real"), (ROOT / "real/file").read_bytes()), (["file"], b"secret"))


class Leftovers(Case):
    def test_an_upload_of_the_first_release_is_made_private_and_completes(self) -> None:
        def describe(name: str, **fields: object) -> None:
            os.setxattr(ROOT / name, "user.weft.s3", json.dumps(fields).encode())

        directory, data = ".weft-uploads/0123abcd", content(1, MIB)
        for name in [".weft-uploads", directory, ".weft-uploads/4567.ended"]:
            make(name, 0, 0o777, None)
        make(".weft-uploads/4567.ended/00001", 0, 0o600)
        make(f"{directory}/00001", 0, 0o666, data)
        etag, inode = (
            hashlib.md5(data).hexdigest(),
            json.loads(weft("stat", "--volume", BUCKET, "-o", "json", f"/{directory}/00001"))["inode"],
        )
        describe(".weft-uploads", implied=True)
        describe(directory, key="old", metadata={"kept": "yes"})
        describe(f"{directory}/00001", etag=etag, stamp={"inode": inode, "size": MIB, "rewrites": 0})
        weft("dev", "kill", "shared-s3")
        weft("dev", "up")
        wait_until("the gateway has tidied up", lambda: os.listdir(ROOT / ".weft-uploads") == ["0123abcd"])
        self.assertEqual(access(".weft-uploads"), (0, 0, 0o700))
        parts = {"Parts": [{"PartNumber": 1, "ETag": etag}]}
        self.s3.complete_multipart_upload(Bucket=BUCKET, Key="old", UploadId="0123abcd", MultipartUpload=parts)
        read = self.s3.get_object(Bucket=BUCKET, Key="old")
        self.assertTrue(read["Body"].read() == data and read["Metadata"] == {"kept": "yes"})
