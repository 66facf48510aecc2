"""Whether to sign requests to S3. GDAL reads AWS_NO_SIGN_REQUEST, and s3fs does not."""

import os
from contextlib import suppress
from functools import cache
from typing import Any

import fsspec

from wholescene.errors import InputError

_OWN_CREDENTIALS = {"anon", "key", "username", "profile", "session", "client_kwargs"}


def bucket_options(location: str, *, writing: bool = False) -> dict[str, Any]:
    """Return fsspec's options for a location. Public inputs go unsigned, and a private output is still signed."""
    protocol, _, path = location.partition("://")
    if protocol not in ("s3", "s3a") or _OWN_CREDENTIALS & set(fsspec.config.conf.get(protocol, ())):
        return {}
    settings = tuple(sorted(item for item in os.environ.items() if item[0].startswith("AWS_")))
    unsigned = os.environ.get("AWS_NO_SIGN_REQUEST", "").upper() in ("YES", "TRUE", "ON", "1")
    bucket = path.partition("/")[0]
    if unsigned and not writing and _is_public(bucket, settings):
        return {"anon": True}
    if _has_credentials(settings):
        return {}
    if unsigned:
        return {"anon": True}
    raise InputError(
        f"There are no AWS credentials for s3://{bucket}. Set them, or AWS_NO_SIGN_REQUEST=YES for a public bucket."
    )


@cache
def _is_public(bucket: str, settings: object) -> bool:
    with suppress(OSError):
        fsspec.filesystem("s3", anon=True).call_s3("list_objects_v2", Bucket=bucket, MaxKeys=1)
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
