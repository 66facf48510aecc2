# Maps whatever tiles have arrived or changed since last night, all with the model fitted on the first night.
# In crontab (the exit status is 1 if a scene failed, and a run that is still going is not disturbed):
#   30 2 * * *  /opt/wholescene/.venv/bin/wholescene run /opt/wholescene/tasks/nightly.yaml >> /var/log/wholescene.log 2>&1
input: data/tiles
bands: red,green,blue,nir
output: out/nightly
fit: once
districts: data/districts.gpkg
cluster: ../cluster_configs/laptop.yaml
steps:
  - cover
