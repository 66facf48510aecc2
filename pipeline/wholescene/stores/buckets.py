"""fsspec's options from the AWS variables that only GDAL reads by itself; and the content types of objects."""

import os
from contextlib import suppress
from functools import cache
from typing import Any

import fsspec

from wholescene.errors import AccessDenied, InputError
from wholescene.stores.retrying import RetryingFileSystem

_OWN_CREDENTIALS = {"anon", "key", "username", "profile", "session", "client_kwargs"}
MEDIA_TYPES = {
    ".tif": "image/tiff; application=geotiff; profile=cloud-optimized",
    ".gpkg": "application/geopackage+sqlite3",
    ".html": "text/html",
    ".json": "application/json",
    ".csv": "text/csv",
    ".vrt": "application/xml",
}


def content_type(location: str) -> dict[str, Any]:
    """Return the option that sets an object's media type in its store's library, so that a browser shows a report."""
    protocol, kind = location.partition("://")[0], MEDIA_TYPES.get(os.path.splitext(location)[1])
    if kind and protocol in ("az", "abfs", "abfss"):
        from azure.storage.blob import ContentSettings

        return {"content_settings": ContentSettings(kind)}
    key = {"s3": "ContentType", "s3a": "ContentType", "gs": "content_type", "gcs": "content_type"}.get(protocol)
    return {key: kind} if key and kind else {}


def bucket_options(location: str, *, writing: bool = False) -> dict[str, Any]:
    """Return fsspec's options for a location. Public inputs go unsigned, and a private output is still signed."""
    protocol, _, path = location.partition("://")
    if protocol not in ("s3", "s3a") or _OWN_CREDENTIALS & set(fsspec.config.conf.get(protocol, ())):
        return {}
    payer = {"requester_pays": True} if os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester" else {}
    settings = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    unsigned = os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1")
    bucket = path.partition("/")[0]
    if unsigned and not writing and _is_public(bucket, settings):
        return {"anon": True}
    if _has_credentials(settings):
        return payer
    if unsigned:
        return {"anon": True}
    raise InputError(
        f"There are no AWS credentials for s3://{bucket}. Set them, or AWS_NO_SIGN_REQUEST=YES for a public bucket."
    )


@cache
def _is_public(bucket: str, settings: object) -> bool:
    with suppress(AccessDenied, FileNotFoundError):
        system = RetryingFileSystem(fsspec.filesystem("s3", anon=True), f"s3://{bucket}")
        system.call_s3("list_objects_v2", Bucket=bucket, MaxKeys=1)
        return True
    return False


@cache
def _has_credentials(settings: object) -> bool:
    import botocore.exceptions
    import botocore.session

    try:
        return botocore.session.get_session().get_credentials() is not None
    except botocore.exceptions.BotoCoreError as error:
        raise InputError(f"The AWS credentials cannot be read ({error}). Check the AWS_ variables.") from None
