---
release_wheels: "{{ query('ansible.builtin.fileglob', peerwatt_release ~ '/peerwatt-*.whl') }}"
release_pins: "{{ peerwatt_release }}/{{ 'run' if 'server' in group_names else 'gateway' }}.txt"
release_digest: "{{ (release_wheel.stat.checksum ~ lookup('ansible.builtin.file', release_pins)) | hash('sha256') }}"
release_path: "/opt/peerwatt/releases/{{ (release_wheels[0] | basename).split('-')[1] }}-{{ release_digest[:12] }}"
# The service whose health decides an upgrade, and all that run from the release, in the order in which they start.
release_service: "{{ 'gateway' if 'gateways' in group_names else 'aggregator' }}"
release_services: >-
  {{ (['node'] if 'embedded_node' in group_names else []) + [release_service]
     + (['monitor'] if 'influxdb' in group_names else []) }}
