# One real host's router, from the folder that `fcpctl init` made for it, in /etc/fcprouterd.
#
#   docker compose up -d                          # a router
#   docker compose --profile coordinator up -d    # a router and the coordinator
#
# For a whole network of containers on one machine, use `fcplab export`.
services:
  router:
    build: &build {context: .., dockerfile: deploy/Dockerfile}
    network_mode: host  # so the TUN and its routes are the host's
    cap_drop: [ALL]
    cap_add: [NET_ADMIN, DAC_OVERRIDE, NET_RAW]  # the second to read a key whoever owns it, the third for ping
    devices: [/dev/net/tun]
    read_only: true
    restart: unless-stopped
    tmpfs: [/run]
    volumes:
      - /etc/fcprouterd:/etc/fcprouterd:ro
      - router:/var/lib/fcprouterd
    healthcheck: &health
      test: [CMD, fcpctl, ready]
      interval: 10s

  coordinator:
    profiles: [coordinator]
    build: *build
    command: [fcp-coordinator]
    network_mode: host
    cap_drop: [ALL]
    cap_add: [DAC_OVERRIDE]
    read_only: true
    restart: unless-stopped
    tmpfs: [/run]
    volumes:
      - /etc/fcprouterd:/etc/fcprouterd:ro
      - coordinator:/var/lib/fcp-coordinator
    healthcheck: *health

volumes:
  router:
  coordinator:
