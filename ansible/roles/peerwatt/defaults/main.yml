---
# On the operator's machine.
peerwatt_folder: "{{ ansible_inventory_sources[0] | realpath | dirname }}"
peerwatt_command: "{{ ansible_playbook_python | dirname }}/peerwatt"
peerwatt_release: "{{ playbook_dir | dirname }}/dist"

# After a move to new contracts, their record. Each process then starts a new database, and keeps the old one.
peerwatt_deployment: deployment.toml
peerwatt_database_suffix: "{{ peerwatt_deployment | splitext | first | replace('deployment', '') }}"

peerwatt_mqtt_port: 8883
peerwatt_rpc_port: 8546
peerwatt_https_port: 443

# The hosts whose nodes serve the gateways, in order of preference.
peerwatt_rpc_hosts: >-
  {{ [peerwatt_server] + groups.besu | default([]) | difference(groups.server) | sort | map('extract', hostvars)
     | selectattr('besu_rpc', 'defined') | selectattr('besu_rpc') | map(attribute='ansible_host') }}
peerwatt_serves_rpc: "{{ 'server' in group_names or besu_rpc | default(false) }}"

# For a rehearsal: a file on every host that holds the time.
peerwatt_clock_file: null

# Ports on loopback, and paths on the hosts.
peerwatt_api_port: 8080
peerwatt_node_port: 8545
peerwatt_bin: /opt/peerwatt/current/bin
peerwatt_tools: /usr/local/lib/peerwatt
