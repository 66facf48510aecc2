"""Networks as data: weights, a manifest and a hash. Each turns a scene into logits of named classes."""

import os

# ONNX Runtime reads this as it loads. Its official builds otherwise report to Microsoft.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
