"""Reprocess an archive: `python reprocess_archive.py ARCHIVE OUTPUT [MODEL]`.

ARCHIVE is a folder, a quoted pattern or a STAC catalogue. A second run does only what is new or has failed,
and a changed model redoes everything.
"""

import logging
import sys

import wholescene as ws

if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(message)s")
    logging.getLogger("wholescene").setLevel(logging.INFO)
    archive, output, *model = sys.argv[1:]
    summary = ws.run({"input": archive, "output": output, "steps": [{"cover": {"model": model[0] if model else None}}]})
    print(f"{len(summary['done'])} done, {len(summary['unchanged'])} unchanged, {len(summary['failed'])} failed")
    sys.exit(1 if summary["failed"] else 0)
