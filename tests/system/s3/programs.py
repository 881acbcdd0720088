"""Real programs, told only the endpoint, its authority and the keys."""

import os
import shutil
import subprocess
from pathlib import Path

import boto3
import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq
from gateway import BUCKET, MIB, Case, content, fetch

ENDPOINT, CA_FILE, ID, SECRET = (os.environ[name] for name in ["ENDPOINT", "CA_FILE", "OWN_ID", "OWN_SECRET"])
SETTINGS = {
    "AWS_ACCESS_KEY_ID": ID,
    "AWS_SECRET_ACCESS_KEY": SECRET,
    "AWS_DEFAULT_REGION": "us-east-1",
    "RESTIC_PASSWORD": "test",
}
# Above the size from which the AWS programs work in parts.
LARGE = content(1, 9 * MIB)


def run(*command: str) -> str:
    return subprocess.run(command, env=os.environ | SETTINGS, stdout=subprocess.PIPE, text=True, check=True).stdout


def files(directory: str) -> dict[Path, bytes]:
    return {it.relative_to(directory): it.read_bytes() for it in Path(directory).rglob("*") if it.is_file()}


def setUpModule() -> None:
    Path("tree/below").mkdir(parents=True)
    for name, data in {"large": LARGE, "empty": b"", "below/é +&.txt": b"text"}.items():
        Path("tree", name).write_bytes(data)


class Programs(Case):
    def test_the_aws_command_line(self) -> None:
        aws, url = ["aws", "--endpoint-url", ENDPOINT, "--ca-bundle", CA_FILE, "s3"], f"s3://{BUCKET}/aws"
        self.assertTrue(run("aws", "--version").startswith("aws-cli/2."))
        run(*aws, "sync", "tree", f"{url}/first")
        tags = [{"Key": "a", "Value": "b"}]
        self.s3.put_object_tagging(Bucket=BUCKET, Key="aws/first/large", Tagging={"TagSet": tags})
        run(*aws, "cp", f"{url}/first/large", f"{url}/copy")
        run(*aws, "mv", "--recursive", f"{url}/first", f"{url}/moved")
        run(*aws, "sync", f"{url}/moved", "from-aws")
        self.assertTrue(files("from-aws") == files("tree") and self.get("aws/copy") == LARGE)
        self.assertEqual(self.s3.get_object_tagging(Bucket=BUCKET, Key="aws/moved/large")["TagSet"], tags)
        self.assertEqual(self.keys("aws/first"), [])

    def test_the_manuals_command(self) -> None:
        script = (Path(__file__).parents[3] / "docs/s3.md").read_text().split("```sh\n")[1].split("```")[0]
        shutil.copytree("tree", "photos")
        shutil.copy(CA_FILE, "ca.crt")
        variables = f"endpoint={ENDPOINT}", f"volume={BUCKET}", f"key_id={ID}", f"secret={SECRET}"
        run("env", "-u", "AWS_ACCESS_KEY_ID", "-u", "AWS_SECRET_ACCESS_KEY", *variables, "bash", "-euc", script)
        self.assertTrue(self.get("photos/large") == LARGE)

    def test_boto3(self) -> None:
        s3 = boto3.client(
            "s3", endpoint_url=ENDPOINT, verify=CA_FILE, aws_access_key_id=ID, aws_secret_access_key=SECRET
        )
        s3.upload_file("tree/large", BUCKET, "boto3/first")
        s3.copy({"Bucket": BUCKET, "Key": "boto3/first"}, BUCKET, "boto3/copy")
        s3.download_file(BUCKET, "boto3/copy", "from-boto3")
        self.assertTrue(Path("from-boto3").read_bytes() == LARGE)
        self.assertTrue(
            fetch(s3.generate_presigned_url("get_object", {"Bucket": BUCKET, "Key": "boto3/copy"})) == (200, LARGE)
        )

    def test_rclone(self) -> None:
        remote = (
            f"type = s3\nprovider = Other\nendpoint = {ENDPOINT}\naccess_key_id = {ID}\nsecret_access_key = {SECRET}"
        )
        Path("rclone.conf").write_text(f"[weft]\n{remote}\n")
        rclone, url = ["rclone", "--config", "rclone.conf", "--ca-cert", CA_FILE], f"weft:{BUCKET}/rclone"
        run(*rclone, "sync", "tree", f"{url}/first")
        run(*rclone, "move", f"{url}/first", f"{url}/moved")
        run(*rclone, "touch", f"{url}/moved/large")
        run(*rclone, "copy", f"{url}/moved", "from-rclone")
        self.assertTrue(files("from-rclone") == files("tree"))
        run(*rclone, "purge", url)
        self.assertEqual(self.keys("rclone"), [])

    def test_restic(self) -> None:
        restic = ["restic", "--repo", f"s3:{ENDPOINT}/{BUCKET}/restic", "--cacert", CA_FILE]
        run(*restic, "init")
        run(*restic, "backup", "tree")
        run(*restic, "restore", "latest", "--target", "from-restic")
        self.assertTrue(files("from-restic/tree") == files("tree"))
        self.assertIn("no errors", run(*restic, "check", "--read-data"))

    def test_pyarrow_on_parquet(self) -> None:
        s3 = pyarrow.fs.S3FileSystem(
            access_key=ID, secret_key=SECRET, region="us-east-1", endpoint_override=ENDPOINT, tls_ca_file_path=CA_FILE
        )
        table = pa.table(
            {
                "id": range(3000),
                "odd": [it % 2 for it in range(3000)],
                "blob": [content(it, 4000) for it in range(3000)],
            }
        )
        pq.write_table(table, f"{BUCKET}/arrow/one.parquet", filesystem=s3)
        self.assertTrue(pq.read_table(f"{BUCKET}/arrow/one.parquet", filesystem=s3).equals(table))
        pq.write_to_dataset(table.select(["id", "odd"]), f"{BUCKET}/arrow/set", ["odd"], s3)
        odd = pq.read_table(f"{BUCKET}/arrow/set", filesystem=s3, filters=[("odd", "=", 1)])
        self.assertEqual(sorted(odd["id"].to_pylist()), list(range(1, 3000, 2)))
        s3.delete_dir(f"{BUCKET}/arrow")
        self.assertEqual(self.keys("arrow"), [])
