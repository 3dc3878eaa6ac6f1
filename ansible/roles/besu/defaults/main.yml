---
besu_version: 25.11.0
besu_sha256: a91b07434e7c4a57bb336888f5262b6e92518bf5fd8323624f74b0b5637c28d5
besu_url: https://github.com/hyperledger/besu/releases/download/{{ besu_version }}/besu-{{ besu_version }}.zip
besu_java_package: openjdk-21-jre-headless # Debian has it from release 13.
besu_name: "{{ inventory_hostname }}" # In network.toml.
besu_heap: 2g
