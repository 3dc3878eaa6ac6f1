---
- name: Write each node's files from network.toml
  ansible.builtin.command:
    argv: ["{{ peerwatt_command }}", chain, network, "{{ peerwatt_folder }}/network.toml", "{{ peerwatt_folder }}/besu"]
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  changed_when: false # Installing them is the change.

- name: Require that no validator is put behind the proxy
  ansible.builtin.assert:
    that: not peerwatt_serves_rpc or '"QBFT"' not in options
    fail_msg: Whoever reaches a validator can vote for it. Give {{ besu_name }} the role "rpc" in network.toml.
    quiet: true
  vars:
    options: "{{ lookup('ansible.builtin.file', peerwatt_folder ~ '/besu/' ~ besu_name ~ '/config.toml') }}"

- name: Install the genesis, settings, peers and allowlists
  ansible.builtin.copy:
    src: "{{ peerwatt_folder }}/besu/{{ besu_name }}/{{ item }}"
    dest: /etc/besu/
    owner: besu
    mode: "0600"
  loop: [genesis.json, config.toml, static-nodes.json, permissions_config.toml]
  notify: Restart Besu

- name: Install the unit
  ansible.builtin.template:
    src: peerwatt-besu.service.j2
    dest: /etc/systemd/system/peerwatt-besu.service
    mode: "0644"
  notify: Restart Besu
