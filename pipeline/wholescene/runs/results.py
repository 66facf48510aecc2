"""The types of what a dry run and `estimate` return. At run time they are plain dicts."""

from typing import NotRequired, TypedDict


class StepPlan(TypedDict):
    step: str
    scenes: int
    megapixels: float
    chunks: int
    passes: int
    memory_mb_per_worker: float
    disk_mb: int
    scratch_mb: int


class JobPlan(TypedDict):
    """What a job would do. `failed` gives the error of each scene that cannot be opened."""

    output: str
    scenes: int
    due: int
    fit_first: bool
    earlier: dict[str, str]
    steps: list[StepPlan]
    failed: dict[str, str]


class ShareEstimate(TypedDict):
    """A class's share and area, with their 95 % intervals. They are None where there are too few points."""

    share: float | None
    share_low: float | None
    share_high: float | None
    area_m2: float | None
    area_low_m2: float | None
    area_high_m2: float | None
    map_share: float | None
    bias: float | None


class AreaEstimate(ShareEstimate):
    """Only a change has `gain`, `loss` and `net`. A class map has its figures under `classes` alone."""

    mapped_m2: float
    gain: NotRequired[ShareEstimate]
    loss: NotRequired[ShareEstimate]
    net: NotRequired[ShareEstimate]
    classes: NotRequired[dict[str, ShareEstimate]]


class DistrictEstimate(AreaEstimate):
    district: str | float | None
    answered: int


class Accuracies(TypedDict):
    users_accuracy: float | None
    users_accuracy_low: float | None
    users_accuracy_high: float | None
    producers_accuracy: float | None
    producers_accuracy_low: float | None
    producers_accuracy_high: float | None
    overall_accuracy: float | None
    overall_accuracy_low: float | None
    overall_accuracy_high: float | None


class StratumCounts(TypedDict):
    stratum: int
    area_m2: float
    answered: int
    errors: int


class Estimate(AreaEstimate, Accuracies):
    layer: str
    date: str | None
    points: int
    answered: int
    strata: list[StratumCounts]
    districts: NotRequired[list[DistrictEstimate]]
    notes: NotRequired[list[str]]
    """Always in a finished estimate. It is added last."""
