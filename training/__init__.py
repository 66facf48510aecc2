"""Trains the networks that the package ships with: `make network` and `make building-network`."""

import wholescene.methods.classifier.networks  # noqa: F401  (switches off ONNX Runtime's telemetry before it loads)
