---
# Sets up the whole community, or with `-e home=7` one gateway of a running one. It can be run at any time.
- name: Prepare the hosts
  hosts: &everyone "{{ 'home-' ~ home if home is defined else 'server:besu:gateways' }}"
  become: true
  gather_facts: false
  force_handlers: true
  roles: [host, release]

- name: Run the chain
  hosts: "{{ '!all' if home is defined else 'server:besu' }}"
  become: true
  gather_facts: false
  force_handlers: true
  any_errors_fatal: true
  roles:
    - role: node
      when: "'embedded_node' in group_names"
    - role: besu
      when: "'besu' in group_names"
    - role: proxy
      when: peerwatt_serves_rpc

- name: Enrol the homes
  hosts: *everyone
  become: true
  gather_facts: false
  tasks:
    - name: Enrol them
      ansible.builtin.include_role:
        name: peerwatt
        tasks_from: enrol

- name: Run the server
  hosts: "{{ '!all' if home is defined else 'server' }}"
  become: true
  gather_facts: false
  force_handlers: true
  roles:
    - role: mosquitto
    - role: influxdb
      when: "'influxdb' in group_names"
    - role: aggregator
    - role: monitor
      when: "'influxdb' in group_names"
    - role: grafana
      when: "'grafana' in group_names"

- name: Let the gateways in
  ansible.builtin.import_playbook: access.yml

- name: Run the gateways
  hosts: "{{ 'home-' ~ home if home is defined else 'gateways' }}"
  become: true
  gather_facts: false
  force_handlers: true
  roles: [gateway]

# A gateway that came with a new TLS key has had its old certificates revoked.
- name: Shut out old certificates
  hosts: server
  become: true
  gather_facts: false
  tasks:
    - name: Tell the broker
      ansible.builtin.include_role:
        name: mosquitto
        tasks_from: revocations
