---
# Brings the broker and the chain's nodes in line with the community's folder. The other playbooks call it.
- name: Say who may connect
  hosts: server:besu
  become: true
  gather_facts: false
  force_handlers: true
  roles: [peerwatt]
  tasks:
    - name: Tell the broker
      ansible.builtin.include_role:
        name: mosquitto
        tasks_from: revocations
      when: "'server' in group_names"

    - name: Tell the proxy
      ansible.builtin.include_role:
        name: proxy
        tasks_from: logins
      when: peerwatt_serves_rpc

    - name: Tell Besu
      ansible.builtin.include_role:
        name: besu
        tasks_from: network
      when: "'besu' in group_names"
