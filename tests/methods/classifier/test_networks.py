"""The shipped ONNX files, and how they are run."""

import hashlib
import subprocess
import sys

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from onnx.reference import ReferenceEvaluator

from wholescene.chunked.window import Window
from wholescene.kernels.classifying.input_planes import PLANES, TRAIT_LIMIT, TRAITS
from wholescene.methods.classifier.legacy import features
from wholescene.methods.classifier.networks import default
from wholescene.methods.classifier.networks.runtime import run_shipped
from wholescene.methods.classifier.networks.shipped import WEIGHTS, shipped_networks

WHOLE = Window(0, 0, 400, 432)
HALOS = {"cover": default.HALO, "cover_v2": features.HALO}


def run_network(name, **inputs):
    return run_shipped(f"{name}.onnx", **inputs)["logits"]


def model_of(name):
    return onnx.load_from_string((WEIGHTS / f"{name}.onnx").read_bytes())


@pytest.fixture(scope="module", params=HALOS)
def case(request):
    draw = np.random.default_rng(0)
    planes, traits = draw.normal(size=(PLANES, *WHOLE.shape)), draw.normal(size=TRAITS)
    planes[-1] = planes[-1] > -2

    def run(window):
        return run_network(request.param, planes=planes[window.within(WHOLE)], traits=traits)

    return run, HALOS[request.param], run(WHOLE)


@settings(max_examples=12)
@given(st.integers(0, 380), st.integers(0, 410), st.integers(1, 20), st.integers(1, 22))
def test_a_window_with_its_halo_gives_the_same_bits(case, top, left, height, width):
    (run, halo, expected), window = case, Window(top, left, top + height, left + width)
    around = default.with_halo(window, WHOLE, halo)
    np.testing.assert_array_equal(run(around)[window.within(around)], expected[window.within(WHOLE)])


def test_the_runtime_agrees_with_the_reference_evaluator():
    draw = np.random.default_rng(1)
    inputs = {"planes": draw.normal(size=(9, 32, 48)), "traits": draw.normal(size=(7, 1, 1))}
    feeds = {name: values[None].astype("float32") for name, values in inputs.items()}
    expected = ReferenceEvaluator(model_of("outline")).run(None, feeds)[0][0]
    np.testing.assert_allclose(run_network("outline", **inputs), expected, atol=1e-3)


def test_int8_sums_cannot_saturate_without_vnni():
    """Such processors add two products of a byte and a weight in 16 bits."""
    graph = model_of("cover").graph
    stored = {each.name: onnx.numpy_helper.to_array(each) for each in graph.initializer}
    weights = [stored[node.input[3]].astype(int) for node in graph.node if node.op_type == "QLinearConv"]
    assert len(weights) > 20
    assert 2 * 255 * max(np.abs(each).max() for each in weights) < 2**15


@pytest.mark.parametrize("sign", [-1, 1])
def test_int8_does_not_clip_a_strong_colour_cast(sign):
    planes = np.random.default_rng(2).normal(size=(PLANES, 32, 32))
    strong, strongest = (
        run_network("cover", planes=planes, traits=np.array([1, 1, 0, cast, cast, 0]))
        for cast in sign * TRAIT_LIMIT * np.array([0.8, 1])
    )
    assert (strong != strongest).any()


@pytest.mark.parametrize("name", ["cover", "large_head", "outline"])
def test_the_weights_are_small_and_carry_their_credit(name):
    model = model_of(name)
    assert model.ByteSize() < 8e6
    credited = ["FLAIR", "Etalab", "NAIP", "CC BY"] + ["OpenEarthMap", "dinov2"] * (name != "outline")
    assert all(each in model.doc_string for each in credited)


@pytest.mark.slow
def test_the_default_needs_no_torch_and_leaves_no_telemetry_files(tmp_path):
    script = "import sys, wholescene as ws; ws.cover(ws.SyntheticTown(64).scene()); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], env={"HOME": str(tmp_path)}, check=True)
    assert not list(tmp_path.rglob("*onnxruntime*"))


@settings(max_examples=12)
@given(st.integers(0, 24), st.integers(0, 26), st.integers(1, 12), st.integers(1, 12))
def test_cropping_inside_the_network_gives_the_same_bits(noise_and_logits, top, left, height, width):
    (inputs, expected), window = noise_and_logits, Window(top, left, top + height, left + width)
    window = window.enlarged(default.STRIDE).clip(WHOLE)
    for name, found in run_shipped("cover.onnx", window=window, **inputs).items():
        stride = WHOLE.bottom // expected[name].shape[1]
        np.testing.assert_array_equal(found, expected[name][window.coarsened(stride).within(WHOLE)])


@pytest.fixture(scope="module")
def noise_and_logits():
    draw = np.random.default_rng(3)
    inputs = {"planes": draw.normal(size=(PLANES, *WHOLE.shape)), "traits": draw.normal(size=TRAITS)}
    return inputs, run_shipped("cover.onnx", **inputs)


def test_the_manifests_name_the_files_as_they_are():
    for network in shipped_networks():
        for part in set(network.weights) - {"backbone"}:
            assert hashlib.sha256((WEIGHTS / network.weights[part]).read_bytes()).hexdigest() == network.digests[part]
    assert len({network.hash for network in shipped_networks()}) == len(shipped_networks())
    assert "OpenEarthMap" in str(np.load(WEIGHTS / "ground_head.npz")["credit"])
