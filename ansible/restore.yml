---
# Puts back the aggregator's records from a file in the community's backups/, `-e backup=NAME`.
- name: Restore the aggregator
  hosts: server
  become: true
  gather_facts: false
  tasks:
    - name: Restore its records
      ansible.builtin.include_role:
        name: aggregator
        tasks_from: restore
