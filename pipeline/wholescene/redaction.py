"""Keeps credentials out of messages and records, and control characters out of the terminal."""

import re

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
# In Azure's addresses, what stands before the @ is the container.
_CREDENTIALS = re.compile(r"(\b(?:abfss?|wasbs?|az)://[a-z0-9$-]+@(?![^/\s]*@))|(?<=://)[^/\s]*@")
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_QUERY = re.compile(r"((?:://|/vsi\w+)[^\s?'\"]*)\?[^\s'\"]*")
_SIGNING = re.compile(
    r"(?i)(?<=[?&])(x-amz-[^=]*|x-goog-[^=]*|[^=&]*(sig|token|expires|key|policy|auth)[^=&]*"
    # Those of Azure's shared access signatures.
    r"|s[eiprstv]|srt|spr|sip|sdd|ses|scid|s[aku]oid|sk[estv]|sktid)=[^&]*&?"
)


def redact(text: object) -> str:
    """Take passwords and query strings out of every URL in a text."""
    return _QUERY.sub(r"\1", _CREDENTIALS.sub(r"\1", str(text)))


def unsigned(url: str) -> str:
    """Strip a URL's credentials and signature, so that it stays the same when signed anew. For hashing, not display."""
    return _SIGNING.sub("", _USER_INFO.sub("", url))


def printable(text: str) -> str:
    """Escape the control characters that a terminal would obey. Tabs and line ends stay."""
    return _CONTROLS.sub(lambda control: f"\\x{ord(control[0]):02x}", text)
