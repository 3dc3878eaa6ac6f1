---
# Fetches the aggregator's records into the community's backups/, without stopping it.
- name: Back up the aggregator
  hosts: server
  become: true
  gather_facts: false
  tasks:
    - name: Back up its records
      ansible.builtin.include_role:
        name: aggregator
        tasks_from: backup
