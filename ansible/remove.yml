---
# Takes one home, `-e home=7`, out of the community. Its balance and its statement stay on the chain.
- name: Revoke its keys
  ansible.builtin.import_playbook: revoke.yml

- name: Retire its gateway, if that can be reached
  hosts: home-{{ home | default('') }}
  become: true
  gather_facts: false
  ignore_unreachable: true
  roles: [peerwatt]
  tasks:
    - name: Retire the gateway
      ansible.builtin.include_role:
        name: gateway
        tasks_from: retire

    - name: Make the folder for former homes
      ansible.builtin.file:
        path: "{{ peerwatt_folder }}/removed"
        state: directory
        mode: "0700"
      delegate_to: localhost
      become: false

    - name: Move it out of the inventory
      ansible.builtin.command:
        argv: [mv, "{{ peerwatt_folder }}/inventory/homes/{{ inventory_hostname }}.yml", "{{ peerwatt_folder }}/removed/"]
        creates: "{{ peerwatt_folder }}/removed/{{ inventory_hostname }}.yml"
      delegate_to: localhost
      become: false

    - name: Bring in the home that follows it, if `peerwatt community pass-on` has named one
      ansible.builtin.command:
        argv: [mv, "{{ item }}", "{{ peerwatt_folder }}/inventory/homes/"]
        removes: "{{ item }}"
      loop: "{{ query('fileglob', peerwatt_folder ~ '/incoming/after-' ~ inventory_hostname ~ '/*.yml') }}"
      delegate_to: localhost
      become: false
