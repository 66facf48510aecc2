"""The shipped networks' files, and what runs them."""

import os

# ONNX Runtime reads this as it loads. Its official builds otherwise report to Microsoft.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"
