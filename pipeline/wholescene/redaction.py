"""Keeps credentials out of messages and records."""

import re

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"((?:://|/vsi\w+)[^\s?'\"]*)\?[^\s'\"]*")
_SIGNING = re.compile(
    r"(?i)(?<=[?&])(x-amz-[^=]*|x-goog-[^=]*|[^=&]*(sig|token|expires|key|policy|auth)[^=&]*"
    # Those of Azure's shared access signatures.
    r"|s[eiprstv]|srt|spr|sip|sdd|ses|scid|s[aku]oid|sk[estv]|sktid)=[^&]*&?"
)


def redact(text: object) -> str:
    """Take passwords and query strings out of every URL in a text."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", str(text)))


def unsigned(url: str) -> str:
    """Return what names the same file when its URL is signed anew. It is for hashing, not for showing."""
    return _SIGNING.sub("", _USER_INFO.sub("", url))
