"""Settings of `change`."""

from pydantic import Field

from wholescene.methods.settings import CLASSES, FITTED, NETWORK, ClassesSetting, File, NetworkName, Settings
from wholescene.units import Metres, SquareMetres


class ChangeSettings(Settings):
    """Map the gain and loss of trees, buildings, vegetation and water between two dates, or between two class maps."""

    before: File = Field(description="The earlier date: a scene, a class map, or a run or job of either.")
    before_bands: str | None = Field(None, description="--bands for the earlier scene, if its bands differ.")
    model: File = Field(None, description="A model from `train`, for both scenes.")
    network: NetworkName | None = NETWORK
    fitted: File = FITTED
    min_area: SquareMetres = Field(15.0, ge=0, description="The smallest patch of change.")
    max_shift: Metres = Field(8.0, ge=0, le=50, description="The largest shift between the dates to remove.")
    classes: ClassesSetting = CLASSES
