from benchmarks.common import run_sections

run_sections(
    __package__, ["scenes", "steadiness", "dabs", "cover", "shadows", "building_shadows", "targets", "outlines"]
)
