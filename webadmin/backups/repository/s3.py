"""A folder in an S3 bucket. It uses the endpoint and the credentials given, and seeks no others."""

from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from webadmin.backups.repository.errors import BackupError, TargetFull
from webadmin.backups.repository.store import TIMEOUT_S, Location

_FULL_CODES = ("QuotaExceeded", "XMinioStorageFull", "InsufficientStorage")


class S3Store:
    def __init__(self, location: Location) -> None:
        self.address = location.address
        url = urlsplit(location.address)
        self._bucket = url.netloc
        self._top = f"{url.path.strip('/')}/".lstrip("/")
        config = Config(
            connect_timeout=TIMEOUT_S,
            read_timeout=TIMEOUT_S,
            defaults_mode="standard",  # "auto" would ask the instance's metadata service
            retries={"mode": "standard", "total_max_attempts": 3},
            request_checksum_calculation="when_required",  # other vendors refuse the rest
            response_checksum_validation="when_required",
        )
        with self._explained("reach"):
            self._client = boto3.Session().client(
                "s3",
                endpoint_url=location.endpoint,
                region_name=location.region or "us-east-1",
                aws_access_key_id=location.access_key_id,
                aws_secret_access_key=location.secret,
                config=config,
            )

    def create(self) -> None:
        """The bucket is its owner's to make."""

    def read(self, name: str, offset: int = 0, size: int | None = None) -> bytes | None:
        last = "" if size is None else offset + size - 1
        with self._explained("read"):
            try:
                reply = self._client.get_object(**self._at(name), Range=f"bytes={offset}-{last}")
            except ClientError as error:
                if _code(error) in ("NoSuchKey", "InvalidRange"):
                    return None if _code(error) == "NoSuchKey" else b""
                raise
            return bytes(reply["Body"].read())

    def write(self, name: str, data: bytes) -> None:
        with self._explained("write in"):
            self._client.put_object(**self._at(name), Body=data)

    def sizes(self, folder: str) -> dict[str, int]:
        prefix = f"{self._top}{folder}/"
        with self._explained("list"):
            pages = self._client.get_paginator("list_objects_v2")
            return {
                item["Key"].removeprefix(prefix): item["Size"]
                for page in pages.paginate(Bucket=self._bucket, Prefix=prefix)
                for item in page.get("Contents", ())
            }

    def delete(self, name: str) -> None:
        with self._explained("delete from"):
            self._client.delete_object(**self._at(name))

    def close(self) -> None:
        self._client.close()

    def _at(self, name: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._top + name}

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except ClientError as error:
            if _code(error) in _FULL_CODES:
                raise TargetFull(self.address) from None
            cause = error.response.get("Error", {}).get("Message") or _code(error)
            raise BackupError(f"Cannot {verb} {self.address}: {cause.rstrip('.')}.") from None
        except (BotoCoreError, ValueError) as error:
            raise BackupError(f"Cannot {verb} {self.address}: {error}.") from None


def _code(error: ClientError) -> str:
    return str(error.response.get("Error", {}).get("Code"))
