"""Sub-pixel targets by local unmixing with variance components."""
