"""A run's record, as `save` returns it."""

from typing import Any

import yaml

from wholescene.io.outputs.summaries import Printout, shortened


class PrintableRecord(dict[str, Any]):
    """The content of `run.json`, which prints as a summary."""

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def _summary(self) -> Printout:
        grid, areas = self.get("grid", {}), self.get("masks", {}) | self.get("changes", {}) | self.get("classes", {})
        rows = [
            (name, f"{area['share'] or 0:.1%}", f"{area['area_m2']:,.0f} m²" if area["area_m2"] is not None else "")
            for name, area in areas.items()
        ]
        return Printout(
            f"Saved {self.get('method', 'layers')} of {shortened(str(self.get('source', 'an array')), 80)}",
            f"{grid.get('width', 0):,} × {grid.get('height', 0):,} pixels, {grid.get('crs') or 'no CRS'}",
            rows,
            self,
            [f"Files: {', '.join(self.get('outputs', ()))}.", f"Keys: {', '.join(self)}."],
        )


for _dumper in (yaml.Dumper, yaml.SafeDumper):
    _dumper.add_representer(PrintableRecord, _dumper.represent_dict)
