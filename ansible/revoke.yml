---
# Shuts out the gateway of one home, `-e home=7`. It does not need to reach that gateway.
- name: Revoke a gateway
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Revoke it
      ansible.builtin.include_role:
        name: peerwatt
        tasks_from: revoke

- name: Shut it out
  ansible.builtin.import_playbook: access.yml

- name: Confirm the revocation
  hosts: localhost
  gather_facts: false
  tasks:
    - name: Require that the chain has it too
      ansible.builtin.assert:
        that: peerwatt_revocation.rc == 0
        fail_msg: "{{ peerwatt_revocation.stderr }}"
        quiet: true
