from benchmarks.common import run_sections

run_sections(
    __package__,
    [
        "commands",
        "extents",
        "memory",
        "networks",
        "cover",
        "classify",
        "figures",
        "segment",
        "building_shadows",
        "footprints",
        "targets",
        "outlines",
        "viewer",
        "toolkit",
        "operations",
        "stores",
        "by_hand",
        "large_cog",
        "scaling",
        "workers",
        "gigapixels",
    ],
)
