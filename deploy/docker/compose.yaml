# Three machines on one host, and a fourth on request. See docs/start/install.md.

x-confined: &confined
  image: ${CAPSTAN_IMAGE:-capstan}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-machine: &machine
  <<: *confined
  restart: unless-stopped
  stop_grace_period: 60s
  ulimits:
    nofile: 16384
  environment:
    CAPSTAN_DISK: /disk:${DISK_SIZE:-20GB}
    CAPSTAN_METRICS: 0.0.0.0:7430
  healthcheck:
    test: [CMD, capstan, health]
    interval: 3s
    start_period: 2m

x-joiner: &joiner
  <<: *machine
  depends_on:
    invite:
      condition: service_completed_successfully

services:
  one:
    <<: *machine
    command: up --advertise one --no-invite --console-url http://localhost:7401
    hostname: one
    ports: ["127.0.0.1:7400:7400", "127.0.0.1:7401:7401"]
    volumes: ["one:/var/lib/capstan", "one-disk:/disk"]

  # Each `up` makes a fresh invitation, which only the machines that join can read.
  invite:
    <<: *confined
    command: invite --expires 10m --out /invitation/join
    volumes: ["one:/var/lib/capstan:ro", "invitation:/invitation"]
    depends_on:
      one:
        condition: service_healthy

  two:
    <<: *joiner
    command: up --advertise two --join /invitation/join
    hostname: two
    ports: ["127.0.0.1:7402:7400"]
    volumes: ["two:/var/lib/capstan", "two-disk:/disk", "invitation:/invitation:ro"]

  three:
    <<: *joiner
    command: up --advertise three --join /invitation/join
    hostname: three
    ports: ["127.0.0.1:7403:7400"]
    volumes: ["three:/var/lib/capstan", "three-disk:/disk", "invitation:/invitation:ro"]

  four:
    <<: *joiner
    profiles: [four]
    command: up --advertise four --join /invitation/join
    hostname: four
    ports: ["127.0.0.1:7404:7400"]
    volumes: ["four:/var/lib/capstan", "four-disk:/disk", "invitation:/invitation:ro"]

volumes:
  invitation:
  one:
  one-disk:
  two:
  two-disk:
  three:
  three-disk:
  four:
  four-disk:
