"""The networks that ship with the package, as `weights/manifests.json` lists them."""

import hashlib
import json
from functools import cache
from importlib.resources import files

from pydantic import Field

from wholescene.errors import InputError
from wholescene.methods.settings import NetworkName, StrictModel

WEIGHTS = files(__package__) / "weights"


class ShippedNetwork(StrictModel):
    """`weights` gives the file of each part, and `digests` the SHA-256 of each part's content."""

    name: NetworkName
    release: str
    biases: dict[str, float] = Field(
        description="The classes of the logits, in their order, and what is added to each."
    )
    weights: dict[str, str]
    digests: dict[str, str]

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.biases)

    @property
    def hash(self) -> str:
        """The hash by which a model refers to its network."""
        return hashlib.sha256(json.dumps([self.biases, sorted(self.digests.items())]).encode()).hexdigest()[:16]


@cache
def shipped_networks() -> list[ShippedNetwork]:
    """Return all networks, the latest first. Earlier ones stay, for the models that were made for them."""
    return [ShippedNetwork.parse(each) for each in json.loads((WEIGHTS / "manifests.json").read_bytes())]


def shipped_network(name: str = "default", release: str | None = None) -> ShippedNetwork:
    return next(each for each in shipped_networks() if each.name == name and release in (None, each.release))


def network_with_hash(wanted: str, needed_by: str) -> ShippedNetwork:
    for network in shipped_networks():
        if network.hash == wanted:
            return network
    raise InputError(
        f"{needed_by} was made for the weights {wanted}, which this release lacks. Upgrade, or train it again."
    )
