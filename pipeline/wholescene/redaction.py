"""Keeps credentials out of messages and records."""

import re

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"((?:://|/vsi\w+)[^\s?'\"]*)\?[^\s'\"]*")


def redact(text: object) -> str:
    """Take passwords and signatures out of every URL in a text."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", str(text)))
