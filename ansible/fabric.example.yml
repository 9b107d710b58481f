# A DistCache fabric: two spines, two racks of two servers, and one client leaf.
# `distcache init` writes this file with a random key_seed, which is what a real fabric needs.
format: 1
name: example

# The one address that clients send to. It belongs to no host: client leaves answer for it.
service_address: 10.255.0.1

# Keys the hash that places every key. Changing it on a running fabric moves all keys.
key_seed: "00112233445566778899aabbccddeeff"

# Redis's databases 0 to 15 are the fabric's: it moves and flushes their keys. With 1, it leaves all
# but database 0 to other programs. It can be raised later, but not lowered.
databases: 16

# Each "host" below is a name or address on the management network.
# Each "address" is an IPv4 address in the fabric itself.

# Three controllers survive the loss of one, five the loss of two.
controllers:
  controller0: {host: controller0.example.net}
  controller1: {host: controller1.example.net}
  controller2: {host: controller2.example.net}

switches:
  spine0:
    role: spine               # spine, storage_leaf or client_leaf
    host: spine0.example.net
    address: 10.0.0.1
    engine: tofino            # or xdp on a Linux host, where each port needs an "interface"
    chip: tofino1             # or tofino2
    pipes: 2
    # Name ports as you like. dev_port is the chip's number, D_P in the driver's `pm show`.
    ports:
      1/0: {dev_port: 128, speed: 100G, fec: rs}
      2/0: {dev_port: 0, speed: 100G, fec: rs}
      3/0: {dev_port: 136, speed: 100G, fec: rs}
  spine1:
    role: spine
    host: spine1.example.net
    address: 10.0.0.2
    ports:
      1/0: {dev_port: 128, speed: 100G, fec: rs}
      2/0: {dev_port: 0, speed: 100G, fec: rs}
      3/0: {dev_port: 136, speed: 100G, fec: rs}
  leaf0:
    role: storage_leaf
    host: leaf0.example.net
    address: 10.1.0.1         # also the gateway of its servers
    # A key is cached in the pipe that faces its server, so spread servers over the pipes.
    ports:
      1/0: {dev_port: 128, speed: 25G}
      2/0: {dev_port: 0, speed: 25G}
      31/0: {dev_port: 184, speed: 100G, fec: rs}
      32/0: {dev_port: 56, speed: 100G, fec: rs}
  leaf1:
    role: storage_leaf
    host: leaf1.example.net
    address: 10.1.1.1
    ports:
      1/0: {dev_port: 128, speed: 25G}
      2/0: {dev_port: 0, speed: 25G}
      31/0: {dev_port: 184, speed: 100G, fec: rs}
      32/0: {dev_port: 56, speed: 100G, fec: rs}
  edge0:
    role: client_leaf
    host: edge0.example.net
    address: 10.2.0.1
    ports:
      1/0: {dev_port: 128, speed: 25G}
      31/0: {dev_port: 184, speed: 100G, fec: rs}
      32/0: {dev_port: 56, speed: 100G, fec: rs}

# Every leaf needs a link to every spine. With one rack you may leave the spines out, and link
# each client leaf to the storage leaf.
links:
  - [leaf0:31/0, spine0:1/0]
  - [leaf0:32/0, spine1:1/0]
  - [leaf1:31/0, spine0:2/0]
  - [leaf1:32/0, spine1:2/0]
  - [edge0:31/0, spine0:3/0]
  - [edge0:32/0, spine1:3/0]

racks:
  rack0: {leaf: leaf0}
  rack1: {leaf: leaf1}

servers:
  server0:
    host: server0.example.net
    rack: rack0
    port: 1/0                 # of its rack's leaf
    address: 10.1.0.10
    mac: "02:00:0a:01:00:0a"  # of its fabric interface
    interface: ens1           # leave it out if you configure the interface yourself
    store:                    # its Redis; this is the default
      host: 127.0.0.1
      port: 6379
      # password_file: /etc/distcache/redis-password
  server1:
    host: server1.example.net
    rack: rack0
    port: 2/0
    address: 10.1.0.11
    mac: "02:00:0a:01:00:0b"
    interface: ens1
  server2:
    host: server2.example.net
    rack: rack1
    port: 1/0
    address: 10.1.1.10
    mac: "02:00:0a:01:01:0a"
    interface: ens1
  server3:
    host: server3.example.net
    rack: rack1
    port: 2/0
    address: 10.1.1.11
    mac: "02:00:0a:01:01:0b"
    interface: ens1

# Application hosts, or routers with application hosts behind them.
clients:
  client0:
    host: client0.example.net  # leave it out, and the rollout leaves this host alone
    leaf: edge0
    port: 1/0
    address: 10.2.0.10
    mac: "02:00:0a:02:00:0a"
    interface: ens1
    # routes: [10.8.0.0/16]    # the prefixes behind a router
    # proxy: {port: 6379}      # the Redis protocol, for this host's applications

# These are the defaults.
tuning:
  cache_entries: 10000        # the most keys that one switch caches
  hot_threshold: 3            # the fewest misses at which a switch reports a key
  max_write_share: 0.3        # a key with a larger share of writes is not cached
  lease_s: 2.0                # the longest that a write waits for an unreachable switch
