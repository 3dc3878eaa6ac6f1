---
- name: Make Besu's user
  ansible.builtin.user:
    name: besu
    system: true
    home: /var/lib/besu
    create_home: false
    shell: /usr/sbin/nologin

- name: Make its folder
  ansible.builtin.file:
    path: /etc/besu
    state: directory
    owner: besu
    mode: "0700"

- name: Make the node's key on the host
  ansible.builtin.command: >-
    setpriv --reuid=besu --regid=besu --clear-groups {{ peerwatt_bin }}/peerwatt chain key --json /etc/besu/node.key
  register: besu_key
  changed_when: besu_key.rc == 0 and (besu_key.stdout | from_json).created

- name: Require a description of the network
  ansible.builtin.assert:
    that: (peerwatt_folder ~ '/network.toml') is file
    fail_msg: >-
      Describe the network in {{ peerwatt_folder }}/network.toml, as docs/network.md says, and run this again.
      The node {{ besu_name }} has public_key = "{{ (besu_key.stdout | from_json).public_key }}"
      and the address {{ (besu_key.stdout | from_json).address }}.
    quiet: true
