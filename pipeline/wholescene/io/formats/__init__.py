"""The readers of each format of imagery. `registry` lists them."""
