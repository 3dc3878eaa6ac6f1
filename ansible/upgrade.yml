---
# Moves to the release in dist/. A host on which it fails goes back, and no later batch is touched.
- name: Upgrade the server
  hosts: server
  become: true
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Upgrade it
      ansible.builtin.include_role:
        name: release
        tasks_from: upgrade

- name: Upgrade the gateways
  hosts: gateways
  become: true
  gather_facts: false
  serial: "{{ batches | default([1, '10%', '25%']) }}"
  max_fail_percentage: 0
  tasks:
    # One Pi that is switched off must not hold up the rest.
    - name: Reach the gateway
      ansible.builtin.ping:
      ignore_unreachable: true
      register: upgrade_ping

    - name: Upgrade it
      ansible.builtin.include_role:
        name: release
        tasks_from: upgrade
      when: upgrade_ping is reachable
