"""Settings of `pansharpen`."""

from typing import Literal

from pydantic import Field

from wholescene.methods.settings import File, Settings


class PansharpenSettings(Settings):
    """Fuse a scene's bands with a finer panchromatic band."""

    pan: File = Field(description="The panchromatic band. The result is on its grid.")
    method: Literal["detail", "brovey", "ihs"] = Field(
        "detail", description="Detail injection, which keeps colours best; weighted Brovey; or the paper's IHS."
    )
