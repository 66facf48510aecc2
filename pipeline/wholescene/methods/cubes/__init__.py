"""What `targets` and `unmix` share: a cube's usable bands, and the user's spectra on them."""
