# A hyperspectral survey: every flight line is searched for the same materials, with ACE as a second opinion.
input: data/flight_lines/*.tif
output: out/survey
steps:
  - targets:
      spectra: data/spectra.csv
  - targets:
      name: ace
      detector: ace
      spectra: data/spectra.csv
