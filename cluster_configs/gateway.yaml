# A cluster from a Dask Gateway, whose image must hold wholescene. Needs the extra "gateway".
# Options: dask_gateway.GatewayCluster, and whatever cluster options your gateway offers.
type: gateway
options:
  address: https://gateway.example.org
  auth: jupyterhub
scale: 20
