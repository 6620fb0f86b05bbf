# Five daemons. Two nodes hear each other only if they share a network.
#
#          north
#        /       \
#    west    |    hub --- east
#        \       /
#          south

x-node: &node
  image: ${MANETD_NODE_IMAGE:-manetd-node}
  cap_drop: [ALL]
  cap_add: [NET_ADMIN, NET_RAW, NET_BIND_SERVICE]
  devices: [/dev/net/tun]
  read_only: true
  tmpfs: [/run]
  # A container cannot write these itself.
  sysctls:
    net.ipv4.ip_forward: 1
    net.ipv4.conf.all.rp_filter: 0
    net.ipv4.conf.all.send_redirects: 0
    net.ipv4.conf.default.rp_filter: 0
    net.ipv4.conf.default.send_redirects: 0

services:
  west:
    <<: *node
    build: {context: ../.., target: node}
    command: [10.77.0.1/16, "--proto=${PROTO:-mdsdv}"]
    networks: [left]
  north:
    <<: *node
    command: [10.77.0.2/16, "--proto=${PROTO:-mdsdv}"]
    networks: [left, middle]
  south:
    <<: *node
    command: [10.77.0.3/16, "--proto=${PROTO:-mdsdv}"]
    networks: [left, middle]
  hub:
    <<: *node
    command: [10.77.0.4/16, "--proto=${PROTO:-mdsdv}"]
    networks: [middle, right]
  east:
    <<: *node
    command: [10.77.0.5/16, "--proto=${PROTO:-mdsdv}"]
    networks: [right]

networks:
  left: {internal: true}
  middle: {internal: true}
  right: {internal: true}
