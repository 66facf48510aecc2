"""One method on one scene: its folder, its name, and its outputs."""
