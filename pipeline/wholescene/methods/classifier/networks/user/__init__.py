"""A user's own network: an ONNX file or a Hugging Face model, and the manifest that says how to feed it."""
