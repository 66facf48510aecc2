from benchmarks.common import run_sections

run_sections(
    __package__,
    [
        "land_cover",
        "large",
        "ground",
        "doubts",
        "classify",
        "scenes",
        "steadiness",
        "flights",
        "corrections",
        "change",
        "intervals",
        "cover",
        "shadows",
        "compensation",
        "fusion",
        "building_shadows",
        "targets",
        "unmixing",
        "footprints",
        "outlines",
        "published",
    ],
)
