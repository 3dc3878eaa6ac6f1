---
- name: Make a place for the archive
  ansible.builtin.tempfile:
    path: /var/tmp
    state: directory
  become: false
  register: aggregator_scratch

- name: Back up the records
  block:
    - name: Save them while the aggregator runs
      ansible.builtin.command: >-
        {{ peerwatt_tools }}/records.py save /var/lib/peerwatt/aggregator {{ aggregator_scratch.path }}/records.tar.gz
      changed_when: true

    # As root, `fetch` would hold the whole archive in memory.
    - name: Hand the archive to the user who signed in
      ansible.builtin.file:
        path: "{{ aggregator_scratch.path }}/records.tar.gz"
        owner: "{{ aggregator_scratch.owner }}"
        mode: "0600"

    - name: Make the folder for backups
      ansible.builtin.file:
        path: "{{ peerwatt_folder }}/backups"
        state: directory
        mode: "0700"
      delegate_to: localhost
      become: false

    - name: Fetch the archive
      ansible.builtin.fetch:
        src: "{{ aggregator_scratch.path }}/records.tar.gz"
        dest: "{{ peerwatt_folder }}/backups/aggregator-{{ now(utc=true, fmt='%Y%m%dT%H%M%SZ') }}.tar.gz"
        flat: true
      become: false
      register: aggregator_backup

    - name: Say where it is
      ansible.builtin.debug:
        msg: "{{ aggregator_backup.dest }}"

  always:
    - name: Leave no copy on the server
      ansible.builtin.file:
        path: "{{ aggregator_scratch.path }}"
        state: absent
