"""The types of the JSON records that runs and jobs store. At run time they are plain dicts."""

from typing import Any, Literal, NotRequired, TypeAlias, TypedDict, final


class LayerAttributes(TypedDict, total=False):
    """How a layer is displayed. `classes` and `colours` are separated by spaces, and the two flags are 1 or absent.

    A class map has a `legend`, which is JSON.
    """

    long_name: str
    colour: str
    threshold: float
    auxiliary: int
    sparse: int
    classes: str
    colours: str
    legend: str
    units: str
    ramp: str
    """Whole numbers that are drawn as values, and not as labels, have their nodata value here."""
    imagery: str
    """A layer that is imagery has its `Encoding` here."""
    band_names: list[str]


class RecordedSceneOptions(TypedDict, total=False):
    """The options that `open_scene` was given. A `nodata` that is not finite is a string."""

    bands: str | None
    pixel_size: float | None
    nodata: float | str | None
    aoi: str | None
    chunk: int | None


class SceneSource(TypedDict, total=False):
    """What is needed to open a result's imagery again. `source` is its name as given, and `scene` its files."""

    source: str
    scene: Any
    scene_options: RecordedSceneOptions
    date: str


class GridRecord(TypedDict):
    width: int
    height: int
    crs: str
    pixel_size: float


class Area(TypedDict):
    """A class's area, and its share of the mapped pixels. A job's totals have no `pixels`."""

    pixels: NotRequired[int]
    share: float | None
    area_m2: float | None


class RunAreas(TypedDict, total=False):
    masks: dict[str, Area]
    changes: dict[str, Area]
    classes: dict[str, Area]


class Fitted(TypedDict, total=False):
    """What a method estimated from a scene. Each method writes only its own keys.

    The published profiles add numbers whose keys follow their settings, such as `c3_range` and `contrast_threshold_2`.
    """

    frame: dict[str, Any]
    """The transform and the shape of the scene that it was made on."""
    # cover; the model and the calibration also for shadows and building-shadows
    model: dict[str, Any]
    calibration: dict[str, Any]
    error_thresholds: list[float]
    white: float | None
    # change
    dates: list[dict[str, Any]]
    shift: list[float]
    # classify
    network_hash: str | None
    device: str
    accuracy: dict[str, Any]
    # segment and shadows
    gain: float
    scale: float
    min_size: int
    range_radius: float
    segments: int
    threshold: float
    darkness_threshold: float | None
    compensation: dict[str, Any]
    # building-shadows
    sun_azimuth: float | None
    sun_elevation: float | None
    point_threshold: float
    direction_counts: list[int]
    # outline
    seeds: int
    outlines: int
    # unmix
    endmembers: list[str]
    solver: str
    weights: str
    eigenvalues: list[float]
    # targets
    targets: list[str]
    bands_used: int
    thresholds: list[float]
    detected_pixels: list[int]
    background_pixels: list[list[list[int]]]
    background_passes: int
    # change
    shift_m: float
    shift_east_m: float
    shift_north_m: float
    drift_m: float
    snow_levels: list[float]
    before: SceneSource


class ResultDescription(TypedDict, total=False):
    """The attributes that a method gives its result. A user's own layers may have none."""

    method: str
    source: str
    settings: dict[str, Any]
    fitted: Fitted
    notes: list[str]
    doubts: list[str]
    date: str


class StagedRecord(ResultDescription, RunAreas, SceneSource):
    """A run's record before it is published. That of the command `districts` has no grid, areas or timings."""

    wholescene: str
    finished: str
    outputs: list[str]
    grid: NotRequired[GridRecord]
    layers: NotRequired[dict[str, LayerAttributes]]
    values: NotRequired[list[str]]
    """The user's own layers of measurements."""
    timings: NotRequired[dict[str, float]]
    scores: NotRequired[dict[str, Any]]


class RunRecord(StagedRecord):
    """`run.json`."""

    format: str
    version: int
    fingerprint: str


class FitRecord(TypedDict):
    """A file of fitted values. Release 0.1 did not write `wholescene`, and only a job adds the `fingerprint`."""

    format: str
    version: int
    wholescene: NotRequired[str]
    method: str
    settings: dict[str, Any]
    fitted: Fitted
    fingerprint: NotRequired[str]


class StepSummary(TypedDict):
    masks: dict[str, Area] | None
    classes: NotRequired[dict[str, Area]]
    notes: list[str] | None
    doubts: NotRequired[list[str] | None]
    seconds: float


@final
class SceneSummary(TypedDict):
    """`scene.json`. `item` is part of the scene's STAC item, and `unread` names neighbours that were damaged.

    Two keys are not in the file, and are added from the steps' records: `earlier`, the release of any results that
    are kept from an earlier one, and `results`, each step's fingerprint and finishing time.
    """

    version: int
    scene: str
    fingerprint: str
    steps: dict[str, StepSummary]
    crs: str
    bounds: tuple[float, float, float, float] | list[float] | None
    item: dict[str, Any]
    unread: NotRequired[list[str]]
    earlier: NotRequired[str | None]
    results: NotRequired[list[tuple[str, str]]]


@final
class SceneFailure(TypedDict):
    """A scene that failed. `again_after` gives the seconds to wait before another try in this run."""

    scene: str
    error: str
    retryable: NotRequired[bool]
    again_after: NotRequired[int]


@final
class SceneOutside(TypedDict):
    """A scene that the area of interest or the seeds do not touch."""

    scene: str
    outside: str


SceneOutcome: TypeAlias = SceneSummary | SceneFailure | SceneOutside


class MosaicRecord(TypedDict):
    """One layer of one date as a VRT. `file` is relative to the job's folder."""

    step: str
    layer: str
    date: str
    file: str
    attributes: LayerAttributes


class StepAreas(TypedDict):
    step: str
    date: str
    areas: dict[str, Area]


class StepRecord(TypedDict):
    method: str
    settings: dict[str, Any]


class JobRecord(TypedDict, total=False):
    """`job.json`. Earlier releases wrote fewer keys, and an unfinished job has only the first group."""

    format: str
    version: int
    status: Literal["unfinished", "finished", "failed"]
    outputs: list[str]
    history: list[dict[str, Any]]
    last_scenes: list[str]
    """The scenes of the last finished run. It is written only while the job is unfinished."""

    wholescene: str
    finished: str
    output: str
    job_file: str | None
    steps: dict[str, StepRecord]
    done: list[str]
    unchanged: list[str]
    failed: dict[str, str]
    retryable: list[str]
    kept: list[str]
    gone: list[str]
    stale: list[str]
    tables: list[str]
    tiles: list[str]
    outside: dict[str, str]
    doubtful: dict[str, list[str]]
    earlier: dict[str, str]
    notes: list[str]
    state: str
    areas: list[StepAreas]
    mosaics: list[MosaicRecord]
    dates: dict[str, list[str]]
    seconds: float
