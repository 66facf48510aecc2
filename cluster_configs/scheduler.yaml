# A scheduler that is already running. It is neither scaled nor closed.
# Options: distributed.Client.
type: scheduler
options:
  address: tcp://127.0.0.1:8786
wait_seconds: 60
