"""A reference on a layer's grid: a raster, polygons, check points or ENVI regions. Each interpretation is noted."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import geopandas as gpd
import numpy as np
import shapely

from wholescene.chunked.raster import Raster, map_windows
from wholescene.chunked.views import Bands, stacked
from wholescene.errors import InputError
from wholescene.io.classes.features import class_field, with_mapped_classes
from wholescene.io.classes.legend import recoded
from wholescene.io.classes.names import LEFT_OUT, ClassMapping, class_key, class_named, normalised_name
from wholescene.io.classes.rasters import ClassRaster, stated_legend
from wholescene.io.classes.reading import read_classes
from wholescene.io.grid import Grid
from wholescene.io.imagery.layers import layer_on, read_layer
from wholescene.io.vectors.burned import Burned
from wholescene.io.vectors.features import field_named, name_of, read_in_pixels, with_geometry
from wholescene.io.vectors.formats import is_vector
from wholescene.kernels.jit import Array
from wholescene.kernels.nodata import MASK_NODATA

Unmarked: TypeAlias = Literal["no", "unknown"] | None

_ANSWERS = {
    **dict.fromkeys(("1", "true", "yes", "y"), 1),
    **dict.fromkeys(("0", "false", "no", "n"), 0),
    **dict.fromkeys(("255", "", "nan", "none", "<na>"), MASK_NODATA),
    **dict.fromkeys(("?", "unsure", "uncertain", "unclear", "unknown", "ignore", "nodata", "no_data"), MASK_NODATA),
}
_UNSET = normalised_name(-1), normalised_name(-1.0)
"""ArcGIS's ground truth for a point that nobody has looked at."""
_TRUTH_FIELD = re.compile(r"(?i)truth$|^(reference|ref_?class|observed|actual)$")
_PREDICTION_FIELD = re.compile(r"(?i)^(classified|pred(icted|iction)?|map(ped)?)(_?class)?$")
_KIND_FIELD = re.compile(r"(?i)type|categor|kind|land_?use|natural")
_TREE_WORDS = {"tree", "trees", "forest", "wood", "woods", "woodland"}
_CLASS_WORDS = {
    "trees": _TREE_WORDS,
    "vegetation": _TREE_WORDS
    | {"vegetation", "veg", "grass", "grassland", "lawn", "meadow", "shrub", "shrubs", "shrubland", "scrub", "hedge"},
    "water": {"water", "river", "lake", "pond", "canal", "sea"},
    "buildings": {"building", "buildings", "roof", "roofs", "house", "houses"},
}
"""Words for parts of a class. They count only in a field that also names the class itself."""
_QUALIFIERS = {"low", "high", "tall", "dense", "sparse", "dry", "open", "and", "or"}
_NEGATIONS = {"no", "non", "not", "without"}
_FIELDS = ("reference", "truth", "value", "label", "class", "target", "shadow", "building_shadow", "vegetation", "name")
_CLASS_FIELD = re.compile(r"(?i)^(reference|truth|label|c_?id|mc_?id|code|lulc|lc|dn|gridcode)$|class|cover")
_SUBCLASSES = {("vegetation", "trees"), ("shadow", "building_shadow")}
"""Each second class lies within the first."""
_SMALL_EXTENT = 0.5


def reference_on(
    grid: Grid,
    reference: Any,
    layers: Sequence[str],
    unmarked: Unmarked,
    notes: list[str],
    field: str | None = None,
    classes: ClassMapping = None,
    *,
    is_mask: bool = False,
    alias: str = "",
) -> Raster:
    """Return 1, 0 and 255 as (band, y, x): one band, or one for each of the named layers.

    For a mask, features of other classes are negative samples. For targets they are only other targets.
    An array's own name, the `alias`, stands for its layer's if the reference has a class of that name.
    """
    name = name_of(reference, "The reference")
    if not is_vector(reference):
        if classes or not _is_mask(stated_legend(reference)[0], layers):
            found = _classes_of_raster(grid, reference, classes, unmarked, name)
            return _from_classes(found, [alias] if _is_among(alias, found.legend.names) else layers, name, notes)
        return _from_raster(grid, reference, layers, unmarked, name)
    features, shapes = with_geometry(*read_in_pixels(reference, grid, name, areas=True), name)
    if field or classes:
        field = class_field(features, field, name)
        features = with_mapped_classes(features, field, classes)[[field, features.geometry.name]]
        features = features.rename(columns={field: "class"})
    fields = features.drop(columns=features.geometry.name)
    if any(_is_among(alias, [title, *fields[title].astype(str).unique()]) for title in fields):
        layers = [alias]
    are_points = shapely.get_dimensions(shapes).max() == 0
    if lines := np.sum(shapely.get_dimensions(shapes) == 1):
        notes.append(f"{lines} of the features in {name} are open lines, and mark only the pixels that they cross.")
    planes = []
    for layer in layers:
        own_notes = notes if len(layers) == 1 else []
        answers, is_sample = _answers(features, layer, name, own_notes, are_points=are_points, is_mask=is_mask)
        # A file that marks both answers is a sample. Outlines of one class, and lists of targets, leave background.
        is_sparse = is_sample and len(layers) == 1 and bool((answers == 0).any())
        is_sparse = unmarked == "unknown" if unmarked else is_sparse
        if len(layers) == 1 and not unmarked:
            notes.append(_unmarked_note(name, is_sparse, shapes, grid))
        is_hole = _holes(shapes, answers) & is_sample & (len(layers) == 1)
        if is_hole.any():
            notes.append(f"In {name}, negative polygons inside a positive one are cut out of it ({is_hole.sum()}).")
        order = np.argsort((answers == 1) + 2 * is_hole, kind="stable")
        marked = Burned(grid.shape, shapes[order], answers[order] + 1, np.uint16)
        planes.append(map_windows(_decode, marked, dtype=np.uint8, unmarked=MASK_NODATA if is_sparse else 0))
    return stacked(*planes)


def _is_among(alias: str, names: Iterable[object]) -> bool:
    return bool(alias) and class_key(alias) in map(class_key, names)


def _holes(shapes: Array, answers: Array) -> Array:
    """Find the negative polygons that lie inside a positive one, and contain no positive feature."""
    yes = shapely.STRtree(shapes[answers == 1])
    no = np.flatnonzero((answers == 0) & (shapely.area(shapes) > 0))
    within, around = (no[yes.query(shapes[no], predicate=each)[0]] for each in ("within", "contains"))
    return np.isin(np.arange(len(shapes)), np.setdiff1d(within, around))


def _unmarked_note(name: str, is_sparse: bool, shapes: Array, grid: Grid) -> str:
    if is_sparse:
        return f"{name} marks both yes and no, so unmarked ground is left out. --unmarked no counts it as no."
    extent = shapely.box(*shapely.total_bounds(shapes)).intersection(shapely.box(0, 0, *grid.shape[::-1]))
    share = extent.area / np.prod(grid.shape)
    spans = f", though it spans only {share:.0%} of the layer" if share < _SMALL_EXTENT else ""
    return (
        f"{name} is taken to be complete, so all unmarked ground counts as no{spans}. If it is only a sample, "
        "pass --unmarked unknown, and mark some ground as 'other' too."
    )


def _from_raster(grid: Grid, reference: Any, layers: Sequence[str], unmarked: Unmarked, name: str) -> Raster:
    stored = read_layer(reference)
    if stored.nodata == 0 and not unmarked:
        raise InputError(
            f"{name} is tagged with 0 as its nodata, which may also mean no. Say which with --unmarked no or "
            "--unmarked unknown."
        )
    values = layer_on(grid, reference, name, keep_zeros=unmarked == "no")
    own = [class_named(each) or normalised_name(each) for each in stored.names]
    wanted = [class_named(each.removesuffix("_score")) or normalised_name(each) for each in layers]
    return Bands(values, [own.index(each) for each in wanted]) if len(own) > 1 and set(wanted) <= set(own) else values


def _is_mask(names: Mapping[int, str], layers: Sequence[str]) -> bool:
    """Return whether a legend is a mask's: only 0, 1 and nodata, with 0 not named as the layer's class."""
    return set(names) <= {0, 1, MASK_NODATA} and class_key(names.get(0, "no")) not in map(class_key, layers)


def _classes_of_raster(grid: Grid, reference: Any, classes: ClassMapping, unmarked: Unmarked, name: str) -> ClassRaster:
    """Read a class raster. An unnamed 0 is negative beside one class, and unlabelled beside several."""
    found = read_classes(reference, grid, name, None, classes, unlabelled=())
    is_no = unmarked == "no" if unmarked else len(found.legend) <= 2
    return found if is_no or "0" not in found.legend.names else found.renamed({"0": LEFT_OUT}, name)


def _from_classes(classes: ClassRaster, layers: Sequence[str], name: str, notes: list[str]) -> Raster:
    planes = []
    for layer in layers:
        wanted, keys = class_key(layer.removesuffix("_score")), list(map(class_key, classes.legend.names))
        if 1 not in (answers := [_answer(key, wanted) for key in keys]):
            raise InputError(f"{name} has no class '{wanted}', only {keys[:8]}. Say which are that with --classes.")
        notes.append(f"{name} is read with {_describe_answers(dict(zip(keys, answers, strict=True)), wanted)}")
        planes.append(map_windows(recoded, classes.indices, dtype=np.uint8, indices=dict(enumerate(answers))))
    return stacked(*planes)


def _describe_answers(answers: dict[str, int], wanted: str) -> str:
    kinds = (("yes", 1), ("no", 0), ("unknown", MASK_NODATA))
    read = (
        f"{', '.join(own[:8])} as {word}"
        for word, code in kinds
        if (own := [key or "empty" for key in answers if answers[key] == code])
    )
    unclear = [key for key in answers if _is_unclear(key, wanted)]
    advice = f" Say what {unclear[0]} is, as in --classes {unclear[0]}=other." if unclear else ""
    return f"{'; '.join(read)}.{advice}"


def _decode(marked: Array, unmarked: int) -> Array:
    return np.where(marked == 0, unmarked, marked - 1)


def _answers(
    features: gpd.GeoDataFrame, layer: str, name: str, notes: list[str], *, are_points: bool, is_mask: bool
) -> tuple[Array, bool]:
    """Return each feature's 1, 0 or 255, and whether the zeros are negative samples."""
    wanted = class_named(normalised_name(layer).removesuffix("_score")) or normalised_name(layer)
    columns, usual = _columns(features, layer, wanted)
    truth = next((field for field in columns if _TRUTH_FIELD.search(str(field))), None)
    if are_points and truth and all(_ANSWERS.get(text) == MASK_NODATA for text in columns[truth]):
        raise InputError(f"The field '{truth}' of {name} holds no answers. Fill it with 1 for yes and 0 for no.")
    for field, texts in columns.items():
        classes = [class_named(text) or text for text in texts]
        is_label_field = class_named(field) in (None, wanted) and (field in usual or _CLASS_FIELD.search(str(field)))
        if is_label_field and set(texts) <= set(_ANSWERS) and {0, 1} & {_ANSWERS[text] for text in texts}:
            if "class" in str(field).lower() and any(wanted in map(class_named, each) for each in columns.values()):
                continue  # names are more reliable than codes
            notes.append(f"In {name}, the field '{field}' is read as 1 for yes and 0 for no.")
            return np.array([_ANSWERS[text] for text in texts]), True
        if wanted in classes or any((wanted, each) in _SUBCLASSES for each in classes):
            meant = {text: _answer(each, wanted) for text, each in zip(texts, classes, strict=True)}
            notes.append(f"In {name}, the field '{field}' is read with {_describe_answers(meant, wanted)}")
            return np.array([meant[text] for text in texts]), are_points or is_mask or class_named(wanted) is not None
    for field, texts in columns.items():
        is_other = class_named(wanted) and all(map(class_named, texts))
        if is_other or (
            len(set(texts)) > 1 and (_CLASS_FIELD.search(str(field)) or (are_points and field in usual[:1]))
        ):
            raise InputError(
                f"The field '{field}' of {name} holds {sorted(set(map(str, features[field])))[:6]}, and it is unclear "
                f"which is the layer's class. Use 1 and 0, or call the class '{wanted}' with --classes; or remove "
                "the field if all features are of that class."
            )
    for field, texts in columns.items():
        if _KIND_FIELD.search(str(field)) and len(kinds := sorted(set(texts))) > 1:
            notes.append(
                f"Every feature of {name} is read as yes, though its field '{field}' holds {', '.join(kinds[:6])}. "
                f"If only some are, add a field 'class' that says '{wanted}' or 'other'."
            )
    return np.ones(len(features), int), False


def _columns(features: gpd.GeoDataFrame, layer: str, wanted: str) -> tuple[dict[str, list[str]], list[str]]:
    """Return the fields' values, the likeliest field first, and the fields that are named like labels."""
    every = list(features.columns.drop(features.geometry.name))
    truths = [field for field in every if _TRUTH_FIELD.search(str(field))]
    flags = [
        field for field in every if class_named(re.sub(r"^(is|has)_?|_?flag$", "", normalised_name(field))) == wanted
    ]
    first, last = ([field_named(features, key) for key in keys] for keys in ((normalised_name(layer), wanted), _FIELDS))
    usual = list(filter(None, [*first, *truths, *last, *flags]))
    # A table for an accuracy assessment holds the map's own answer beside the true one.
    fields = [each for each in dict.fromkeys(usual + every) if not (truths and _PREDICTION_FIELD.search(str(each)))]
    columns = {field: [normalised_name(value) for value in features[field]] for field in fields}
    return columns | {field: ["" if text in _UNSET else text for text in columns[field]] for field in truths}, usual


def _answer(found: str, wanted: str) -> int:
    if found == wanted or (wanted, found) in _SUBCLASSES or _words_of(found) <= _CLASS_WORDS.get(wanted, set()):
        return 1
    # Shadow and cloud hide whatever lies under them, and a shadow may be a building's.
    is_hidden = found in ("shadow", "cloud", "clouds")
    return MASK_NODATA if is_hidden or _ANSWERS.get(found) == MASK_NODATA or _is_unclear(found, wanted) else 0


def _words_of(name: str) -> set[str]:
    return set(name.split("_")) - _QUALIFIERS or {name}


def _is_unclear(found: str, wanted: str) -> bool:
    """Return whether a name only contains a word for the class, as street_tree and river_bank do."""
    words, own = _words_of(found), _CLASS_WORDS.get(wanted, set())
    return bool(words & own and words - own and not words & (_NEGATIONS | {"shadow"}) and class_named(found) is None)
