---
# Gives one home, `-e home=7`, new keys: on a new Pi at the old address, or on the Pi that it has.
- name: Reach the gateway before anything is revoked
  hosts: &gateway "home-{{ home | default('') }}"
  become: true
  gather_facts: false
  any_errors_fatal: true
  tasks:
    - name: Reach it
      ansible.builtin.ping:

- name: Revoke the old keys
  ansible.builtin.import_playbook: revoke.yml

- name: Delete the old keys
  hosts: *gateway
  become: true
  gather_facts: false
  tasks:
    - name: Retire the gateway
      ansible.builtin.include_role:
        name: gateway
        tasks_from: retire

- name: Enrol the gateway anew
  ansible.builtin.import_playbook: site.yml
