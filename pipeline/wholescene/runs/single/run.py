"""One method on one scene, into one folder."""

import logging
import os
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import xarray as xr

from wholescene.chunked.persistence.workspace import durable_workspace, require_shared
from wholescene.chunked.scheduling.progress import record_timings
from wholescene.errors import InputError
from wholescene.io.coordinates import grid_of
from wholescene.io.imagery.listing import image_files, is_collection
from wholescene.io.imagery.opening import open_scene
from wholescene.io.locations import first_part, is_virtual, portable_location
from wholescene.io.outputs.records import RunRecord
from wholescene.io.outputs.stored import holds_results
from wholescene.methods.registry import METHODS
from wholescene.methods.settings import Settings
from wholescene.redaction import redact
from wholescene.report.quicklooks import Overviews
from wholescene.runs.areas.boundaries import Districts
from wholescene.runs.options import DistrictOptions, OutputOptions, SceneOptions
from wholescene.runs.single.fingerprints import fingerprint, input_state, scene_options_state, settings_state
from wholescene.runs.single.folder import claim_folder, earlier_release, finished_record
from wholescene.runs.single.saving import stage_result
from wholescene.runs.single.watching import watched_state
from wholescene.stores import storage
from wholescene.typing import Location

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Run:
    method: str
    settings: Settings
    source: Any = field(repr=False)
    output: Location
    options: SceneOptions = field(default_factory=SceneOptions)
    zones: DistrictOptions = field(default_factory=DistrictOptions)
    outputs: OutputOptions = field(default_factory=OutputOptions)
    neighbours: str = ""
    """The state of the tiles that are read around a job's tile."""
    checksums: Mapping[str, int] = field(default_factory=dict)
    """Of the settings that name a job's own fits. They count by their content, so that its folder may move."""

    @property
    def compared_settings(self) -> Settings:
        return self.settings.model_copy(update=self.checksums)

    def fingerprint(self) -> str:
        options, settings = scene_options_state(self.options), self.compared_settings
        files = [self.source, self.options.aoi, *(getattr(settings, key) for key in settings.file_fields())]
        zones = [settings_state(self.zones)] if self.zones.districts else []
        further = filter(None, [settings_state(self.outputs), self.neighbours])
        named = fingerprint(self.method, input_state(self.source), options, settings_state(settings), *zones, *further)
        return f"{named}-{fingerprint(watched_state(files))[:10]}"

    def execute(
        self,
        *,
        overwrite: bool = False,
        redo: bool = False,
        upgrade: bool = False,
        cluster: Callable[[], AbstractContextManager[Any]] = nullcontext,
        workspace: str | None = None,
        opened: xr.DataArray | None = None,
        overviews: Overviews | None = None,
        name: str | None = None,
        is_shared: bool = False,
        around: Callable[[Callable[[Any], xr.Dataset]], xr.Dataset] | None = None,
    ) -> RunRecord:
        """Do what is left of the run, and return its record.

        `overwrite` lets it replace another run, and `redo` this one. `cluster` is started only if there is work.
        Runs on one scene can share the `opened` scene, its `overviews`, and their steps in a `workspace`, which
        `is_shared` if several methods will. `name` is the run's fingerprint, if the caller has it already. `around` is
        handed the method, to apply it to more than the scene.
        """
        started = time.monotonic()
        scene = self._opened() if opened is None else opened
        zones = self.zones
        districts = Districts.read(zones.districts, zones.district_field, zones.buffer) if zones.districts else None
        districts = districts.placed([grid_of(scene)]) if districts and isinstance(scene, xr.DataArray) else districts
        name = name or self.fingerprint()
        # The cluster must outlive the folder's claim, which removes the work files on exit.
        with ExitStack() as workers, claim_folder(self.output, name, overwrite=overwrite) as folder:
            if not redo and (record := finished_record(folder.location, name, upgrade=upgrade)):
                if release := earlier_release(record):
                    log.warning(
                        "%s was made by release %s and is kept. --upgrade redoes it.", redact(self.output), release
                    )
                else:
                    log.info("%s is already finished.", redact(self.output))
                return record
            if storage.names_in(folder.work):
                log.info("Resuming the interrupted run in %s.", redact(self.output))
            workers.enter_context(cluster())
            with durable_workspace(workspace or folder.workspace, shared=is_shared), record_timings() as timings:
                require_shared(folder.hidden)
                for path in _local_paths(
                    [self.source, *(getattr(self.settings, key, None) for key in ("pan", "before"))]
                ):
                    require_shared(path, "Keep the imagery on storage that they share, under the same path.")
                apply = partial(METHODS[self.method].apply, settings=self.settings, layers=self.outputs.layer_names)
                result = around(apply) if around else apply(scene)
                staged = stage_result(result, folder, timings, overviews or Overviews(), districts, self.outputs)
            timings["total"] = round(time.monotonic() - started, 3)
            if isinstance(scene, xr.DataArray):
                staged["scene"] = portable_location(self.source)
            return folder.publish(staged)

    def _opened(self) -> Any:
        """Open the scene. The runs and class maps that `change` also takes are passed on as they are."""
        if self.method == "change":
            from wholescene.methods.change.transitions import class_map_of

            if (
                holds_results(self.source)
                or class_map_of(self.source, getattr(self.settings, "classes", None)) is not None
            ):
                if scene_options_state(self.options):
                    raise InputError(
                        f"{redact(self.source)} is mapped already, so the options for scenes cannot apply."
                    )
                return self.source
        return open_scene(self.source, **dict(self.options))


def _local_paths(sources: list[Any]) -> list[str]:
    """Return a file of each source that workers will open by a path."""
    paths = []
    for source in map(first_part, sources):
        if source is not None and not is_virtual(str(source)):
            location = storage.absolute(source)
            if is_collection(location) and not os.path.isfile(location) and not holds_results(location):
                location = image_files(location)[0]
            paths.append(location if os.path.exists(location) else location.rpartition("#")[0] or location)
    return paths
