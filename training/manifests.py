"""List the shipped weights in their manifest: `python -m training.manifests`.

It rewrites the entries of this release. Those of earlier ones stay, and so must the files that they name.
"""

import hashlib
import json

from training.export import NETWORKS
from wholescene.methods.classifier.networks.backbone import load_backbone, weights_digest
from wholescene.version import __version__


def main():
    release, path = __version__.rpartition(".")[0], NETWORKS / "manifests.json"
    entries = json.loads(path.read_text())
    if entries[0]["release"] != release:
        entries = [
            each | {"release": release} for each in entries if each["release"] == entries[0]["release"]
        ] + entries
    for entry in (each for each in entries if each["release"] == release):
        entry["digests"] = {
            part: weights_digest(load_backbone())
            if part == "backbone"
            else hashlib.sha256((NETWORKS / file).read_bytes()).hexdigest()
            for part, file in entry["weights"].items()
        }
    path.write_text(json.dumps(entries, indent=1) + "\n")


if __name__ == "__main__":
    main()
