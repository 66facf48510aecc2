# One city's tiles as a single seamless scene, through the optical methods, with figures per district.
# Paths count from this file. `python tasks/make_sample_data.py` fills data/ with a small synthetic city.
input: data/tiles
mosaic: true
bands: red,green,blue,nir
output: out/city
districts: data/districts.gpkg
steps:
  - cover
  - segment
  - shadows
  - building-shadows:
      vectors: true
      sun_elevation: 48
  - outline:
      seeds: data/strokes.geojson
