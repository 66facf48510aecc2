"""The user's own network. Those of one pixel's reach give the same in any window, so NumPy is their oracle."""

import json
import shutil

import numpy as np
import onnx
import pytest
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper
from scipy import ndimage
from scipy.special import expit, softmax

import wholescene as ws
from helpers import assert_refused, chunkings, read_raster, write_raster

WEIGHTS = np.array([[9, -4, -5], [-5, 9, -4], [-4, -5, 9]], "float32")
PIXELS = (
    (ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, 100, 90)), (0, 4, 4)) * 600 + 128)
    .clip(1, 255)
    .astype("uint8")
)
LOGITS = np.einsum("ob,byx->oyx", WEIGHTS, PIXELS / 255)
DEEPNESS = {"model_type": "Segmentor", "class_names": {"0": "red", "1": "green", "2": "blue"}}


def write_network(path, *after, outputs=3, metadata=None, shape=("n", 3, 32, 32), before=(), kind=TensorProto.FLOAT):
    """Steps are (operator, attributes), before and after one convolution."""
    steps = [*before, ("Conv", {}), *after]
    nodes = [
        helper.make_node(name, [f"v{at}", *(["weights"] if name == "Conv" else [])], [f"v{at + 1}"], **attributes)
        for at, (name, attributes) in enumerate(steps)
    ]
    ends = (
        helper.make_tensor_value_info("v0", TensorProto.FLOAT, shape),
        helper.make_tensor_value_info(f"v{len(steps)}", kind, None),
    )
    weights = numpy_helper.from_array(WEIGHTS[:outputs, :, None, None], "weights")
    graph = helper.make_graph(nodes, "own", ends[:1], ends[1:], [weights])
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 9)], ir_version=8)
    helper.set_model_props(model, {key: json.dumps(value) for key, value in (metadata or {}).items()})
    onnx.save(model, path)
    return path


@pytest.fixture
def scene(tmp_path):
    return write_raster(tmp_path / "scene.tif", PIXELS, ["red", "green", "blue"])


def agreement(result, expected):
    return np.mean(result.classes.values == expected)


TO_LAST, TO_FIRST = ("Transpose", {"perm": [0, 2, 3, 1]}), ("Transpose", {"perm": [0, 3, 1, 2]})
CROP = "Slice", {"axes": [2, 3], "starts": [3, 3], "ends": [-3, -3]}


@pytest.mark.parametrize(
    ("after", "options"),
    [
        ([], {}),
        ([TO_LAST, ("Softmax", {"axis": 3}), TO_FIRST], {}),
        ([TO_LAST], {"before": [TO_FIRST], "shape": (4, 32, 48, 3)}),
        ([CROP], {}),
        ([], {"shape": ("n", 3, "y", "x")}),
        ([("ArgMax", {"axis": 1, "keepdims": 0})], {"kind": TensorProto.INT64}),
    ],
    ids=["logits", "softmax", "channels last", "cropped", "any size", "labels"],
)
def test_every_form_of_a_network_gives_its_classes(scene, tmp_path, after, options):
    result = ws.classify(scene, network=write_network(tmp_path / "own.onnx", *after, metadata=DEEPNESS, **options))
    assert agreement(result, LOGITS.argmax(axis=0)) > 0.998
    assert ws.share(result).index.tolist() == ["red", "green", "blue"]


@pytest.mark.parametrize("after", [[], [("Sigmoid", {})], [("Sigmoid", {}), ("Squeeze", {"axes": [1]})]])
def test_one_output_is_a_class_against_the_background(scene, tmp_path, after):
    stated = {"model_type": "Segmentor", "class_names": [{"0": "coffee"}], "seg_thresh": 0.7}
    result = ws.classify(scene, network=write_network(tmp_path / "own.onnx", *after, outputs=1, metadata=stated))
    assert agreement(result, expit(LOGITS[0]) > 0.7) > 0.998
    assert ws.share(result).index.tolist() == ["background", "coffee"]
    is_marked = result.classes.values == 1
    np.testing.assert_allclose(result.confidence.values[is_marked], 100 * expit(LOGITS[0])[is_marked], atol=0.7)


def test_logits_that_overflow_on_noise_are_still_logits(scene, tmp_path):
    steps = [("Exp", {}), ("LogSoftmax", {"axis": 3})]
    network = write_network(tmp_path / "own.onnx", TO_LAST, *steps, TO_FIRST, metadata=DEEPNESS)
    result = ws.classify(scene, network=network)
    assert ws.ClassModel.load(result).inputs.manifest.outputs == "logits"


def test_several_sigmoids_leave_a_class_for_none(scene, tmp_path):
    result = ws.classify(scene, network=write_network(tmp_path / "own.onnx", ("Sigmoid", {}), outputs=2), scale=1 / 255)
    assert agreement(result, np.where(LOGITS[:2].max(axis=0) > 0, LOGITS[:2].argmax(axis=0), 2)) > 0.998


def test_deepness_states_the_scaling_and_the_pixel_size(tmp_path):
    mean, std = np.array([0.4, 0.5, 0.6]), np.array([0.2, 0.3, 0.2])
    stated = DEEPNESS | {"standardization_mean": list(mean), "standardization_std": list(std), "resolution": 60}
    network = write_network(tmp_path / "own.onnx", metadata=stated | {"tile_size": 32, "tiles_overlap": 25})
    # Each block of two pixels has the mean of one of `PIXELS`, and none of its pixels has that colour.
    ripple = np.indices((200, 180)).sum(axis=0) % 2 * 2 - 1
    fine = PIXELS.repeat(2, 1).repeat(2, 2) + ripple * np.minimum(PIXELS, 255 - PIXELS).repeat(2, 1).repeat(2, 2) * [
        [[1]],
        [[-1]],
        [[0]],
    ]
    scene = write_raster(tmp_path / "fine.tif", fine[::-1].astype("uint8"), ["blue", "green", "red"])
    expected = np.einsum("ob,yxb->oyx", WEIGHTS, (np.moveaxis(PIXELS, 0, -1) / 255 - mean) / std).argmax(axis=0)
    assert agreement(ws.classify(scene, network=network), expected.repeat(2, 0).repeat(2, 1)) > 0.95


def test_what_is_not_stated_is_asked_for_and_a_manifest_gives_it(cli, scene, tmp_path):
    network, out = write_network(tmp_path / "own.onnx"), tmp_path / "out"
    assert_refused(cli("classify", scene, "--network", network, "-o", out), "--scale")
    (tmp_path / "own.yaml").write_text("scale: 0.00392157\nbands: [3, green, red]\nclasses: [b, g, r]\n")
    assert cli("classify", scene, "--network", network, "--manifest", tmp_path / "own.yaml", "-o", out).status == 0
    assert (
        np.mean(read_raster(out / "classes.tif") == np.einsum("ob,byx->oyx", WEIGHTS, PIXELS[::-1]).argmax(0)) > 0.998
    )
    options = "--scale", 0.00392157, "--network-bands", "blue,2,1", "--classes", "b,g,r"
    assert list(
        cli("classify", scene, "--network", network, *options, "-o", tmp_path / "b", "--json").json()["classes"]
    ) == list("bgr")
    np.testing.assert_array_equal(read_raster(tmp_path / "b/classes.tif"), read_raster(out / "classes.tif"))
    wide = write_raster(tmp_path / "wide.tif", np.tile(PIXELS, (2, 1, 1)).astype("uint16"))
    assert_refused(cli("classify", wide, "--network", network, "--scale", 1, "-o", tmp_path / "c"), "--network-bands")
    stated = write_network(tmp_path / "stated.onnx", metadata=DEEPNESS)
    assert_refused(cli("classify", wide, "--network", stated, "-o", tmp_path / "c"), "8-bit", "--scale")


def test_a_model_names_its_network_by_hash_and_finds_it_after_a_move(cli, scene, tmp_path):
    (first := tmp_path / "first").mkdir()
    command = "classify", scene, "--network", write_network(first / "own.onnx", metadata=DEEPNESS), "-o", first / "run"
    assert cli(*command).status == 0
    write_network(first / "own.onnx", CROP, metadata=DEEPNESS)
    assert_refused(cli(*command), "--overwrite")
    assert_refused(cli("classify", scene, "--model", first / "run", "-o", tmp_path / "b"), "other weights")
    write_network(first / "own.onnx", metadata=DEEPNESS)
    shutil.move(first, tmp_path / "second")
    assert agreement(ws.classify(scene, model=tmp_path / "second/run/model.json"), LOGITS.argmax(axis=0)) > 0.998


def test_samples_give_a_network_another_legend(scene, tmp_path):
    truth = np.where(LOGITS.argmax(axis=0) == 1, 7, 8)
    network = write_network(tmp_path / "own.onnx", metadata=DEEPNESS)
    result = ws.classify(scene, truth * (np.arange(90) < 45), network=network)
    assert agreement(result, truth) > 0.9 and ws.classify(scene, model=result).equals(result)


@pytest.fixture(scope="module")
def blurring(tmp_path_factory):
    """It sees its neighbours and gives a coarser map, so its windows and their blending show."""
    pool = "AveragePool", {"kernel_shape": [8, 8], "strides": [4, 4], "pads": [2] * 4}
    network = write_network(tmp_path_factory.mktemp("own") / "own.onnx", pool, metadata=DEEPNESS | {"resolution": 40})
    pixels = PIXELS.astype("float32")
    pixels[:, 20:30, :15] = np.nan
    scene = ws.open_scene(pixels, bands="red,green,blue", pixel_size=0.3)
    return scene, {"network": network, "scale": 1 / 255}, ws.classify(scene, network=network, scale=1 / 255).compute()


@settings(max_examples=6)
@given(st.data())
def test_its_map_is_the_same_for_every_chunking(blurring, data):
    (scene, options, expected), (rows, columns) = blurring, data.draw(chunkings(PIXELS.shape[1:]))
    assert ws.classify(scene.chunk(y=rows, x=columns), **options).compute().equals(expected)
    assert (expected.classes == 255).sum() == 150 and agreement(expected, LOGITS.argmax(axis=0)) > 0.75


def test_and_on_a_cluster(blurring, cluster):
    with Client(cluster):
        assert ws.classify(blurring[0].chunk(40), **blurring[1]).compute().equals(blurring[2])


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("own.pt", b"PK", "torch.onnx.export"),
        ("own.onnx", b"junk", "cannot be loaded"),
        ("own.onnx", None, "no such file"),
    ],
)
def test_what_is_no_network_is_refused(cli, scene, tmp_path, name, content, words):
    if content:
        (tmp_path / name).write_bytes(content)
    assert_refused(cli("classify", scene, "--network", tmp_path / name, "-o", tmp_path / "out"), words)


def test_deepness_own_files_run(data, scene):
    for path in (data / "networks").glob("*.onnx"):
        result = ws.classify(scene, network=path, scale=1 / 255)
        assert ws.share(result).sum() == pytest.approx(1) and len(ws.share(result)) >= 2


@pytest.mark.large
def test_a_segformer_gives_what_transformers_does(tmp_path):
    import torch
    import transformers

    torch.manual_seed(0)
    sizes = {
        "hidden_sizes": [8, 16, 16, 16],
        "num_attention_heads": [1] * 4,
        "depths": [1] * 4,
        "decoder_hidden_size": 16,
    }
    config = transformers.SegformerConfig(
        **sizes, id2label=dict(enumerate(["road", "roof", "lawn"])), initializer_range=0.5
    )
    model = transformers.SegformerForSemanticSegmentation(config).eval()
    config.save_pretrained(tmp_path / "own")
    stated = {"image_processor_type": "SegformerImageProcessor", "size": {"height": 64, "width": 64}}
    stated |= {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
    (tmp_path / "own/preprocessor_config.json").write_text(json.dumps(stated))
    processor, pixels = transformers.AutoImageProcessor.from_pretrained(tmp_path / "own"), PIXELS[:, :64, :64]
    with torch.no_grad():
        inputs = processor(np.moveaxis(pixels, 0, -1), return_tensors="pt")
        # Random weights favour one class everywhere.
        model.decode_head.classifier.bias -= model(**inputs).logits.mean(axis=(0, 2, 3))
        outputs = model(**inputs)
    model.save_pretrained(tmp_path / "own")
    expected = processor.post_process_semantic_segmentation(outputs, [(64, 64)])[0].numpy()
    result = ws.classify(ws.open_scene(pixels, bands="red,green,blue"), network=tmp_path / "own")
    assert len(np.unique(expected)) > 1 and agreement(result, expected) > 0.998
    assert ws.share(result).index.tolist() == ["road", "roof", "lawn"]


@pytest.mark.large
def test_a_model_that_brings_code_is_refused_without_running_it(scene, tmp_path):
    (folder := tmp_path / "own").mkdir()
    (folder / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    (folder / "config.json").write_text(json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}))
    with pytest.raises(ws.InputError, match="no code"):
        ws.classify(scene, network=folder)
    assert not (tmp_path / "ran").exists()


def test_a_model_checks_the_scaling_of_another_scene_and_takes_a_new_one(scene, tmp_path):
    model = ws.ClassModel.load(ws.classify(scene, network=write_network(tmp_path / "own.onnx", metadata=DEEPNESS)))
    deep = write_raster(tmp_path / "deep.tif", PIXELS * np.uint16(16), ["red", "green", "blue"])
    with pytest.raises(ws.InputError, match="made for 8-bit imagery"):
        ws.classify(deep, model=model)
    with pytest.raises(ws.InputError, match="made with another --threshold"):
        ws.classify(scene, model=model, threshold=0.9)
    confidence = ws.classify(deep, model=model, scale=1 / 4080).confidence
    np.testing.assert_allclose(confidence, 100 * softmax(LOGITS, axis=0).max(axis=0), atol=1)


def test_labels_may_be_floats_and_each_needs_a_name(scene, tmp_path):
    network = write_network(tmp_path / "own.onnx", ("ArgMax", {"axis": 1}), ("Cast", {"to": TensorProto.FLOAT}))
    assert agreement(ws.classify(scene, network=network, scale=1 / 255, classes="r,g,b"), LOGITS.argmax(axis=0)) > 0.998
    with pytest.raises(ws.InputError, match="gives the class 2"):
        ws.classify(scene, network=network, scale=1 / 255, classes="r,g")


@pytest.mark.parametrize(("outputs", "threshold"), [(1, 0.1), (1, 0.9), (2, 0.8)])
def test_a_threshold_leaves_the_confidence_a_probability(scene, tmp_path, outputs, threshold):
    network = write_network(tmp_path / "own.onnx", ("Sigmoid", {}), outputs=outputs)
    result, best = (
        ws.classify(scene, network=network, scale=1 / 255, threshold=threshold),
        expit(LOGITS[:outputs]).max(axis=0),
    )
    assert np.mean(abs(result.confidence.values - 100 * np.where(best > threshold, best, 1 - best)) <= 1) > 0.995
