# Laid over deploy/docker/compose.yaml: no route out, quick stops, and admission that does not follow the load.
x-steady: &steady
  environment:
    CAPSTAN_DISK_SPEED: 2GB/s
    CAPSTAN_STOP_GRACE: 1s

services:
  one: *steady
  two: *steady
  three: *steady
  four: *steady

networks:
  default:
    internal: true
