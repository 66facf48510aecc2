"""Signs a scene's addresses just before they are used, since a long job outlasts any signature."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from urllib.parse import quote

from wholescene.errors import InputError
from wholescene.io.imagery.assets import Asset
from wholescene.io.text import read_text
from wholescene.redaction import redact, unsigned
from wholescene.runs.jobs.archive import Entry
from wholescene.runs.jobs.catalogues import ITEM_ADDRESS

PLANETARY_COMPUTER = "planetary-computer"


def signer(sign: str | Callable[[str], str]) -> Callable[[str], str]:
    """Return the function that a job's key `sign` means."""
    if callable(sign):
        return sign
    if sign.startswith(("http://", "https://")):
        return lambda href: _signed_by(sign, href)
    if sign != PLANETARY_COMPUTER:
        raise InputError(
            f"'sign' cannot be {redact(sign)!r}: give '{PLANETARY_COMPUTER}', or a signing service's address."
        )
    try:
        import planetary_computer
    except ImportError:
        raise InputError("Signing needs planetary-computer. Install wholescene's extra 'azure'.") from None
    return lambda href: str(planetary_computer.sign_url(href))


def _signed_by(service: str, href: str) -> str:
    answer = _document(f"{service}{'&' if '?' in service else '?'}href={quote(href, safe='')}")
    if not isinstance(answer.get("href"), str):
        raise InputError(f"{redact(service)} did not answer with a JSON object that has a signed 'href'.")
    return str(answer["href"])


def _document(address: str) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(address)))
    except (json.JSONDecodeError, TypeError):
        return {}


def _without_signature(href: str) -> str:
    return unsigned(href).rstrip("?&")


def _with_addresses(source: Any, change: Callable[[str], str]) -> Any:
    if isinstance(source, list):
        return [_with_addresses(each, change) for each in source]
    if isinstance(source, dict):
        return type(source)({key: _with_addresses(each, change) for key, each in source.items()})
    if not source.startswith(("http://", "https://")):
        return source
    return source.at(change(source)) if isinstance(source, Asset) else change(source)


def signed(entry: Entry, sign: str | Callable[[str], str] | None) -> Entry:
    if sign is None:
        return entry
    return replace(entry, source=_with_addresses(entry.source, lambda href: signer(sign)(_without_signature(href))))


def fetched_again(entry: Entry) -> Entry:
    """Return the entry with fresh addresses: a STAC API that signs its items gives new signatures with each answer."""
    if not entry.facts.get(ITEM_ADDRESS, "").startswith("http"):
        return entry
    fresh = {
        _without_signature(each["href"]): each["href"]
        for each in _document(entry.facts[ITEM_ADDRESS]).get("assets", {}).values()
    }
    return replace(entry, source=_with_addresses(entry.source, lambda href: fresh.get(_without_signature(href), href)))
