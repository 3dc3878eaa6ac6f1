---
- name: Require a backup
  ansible.builtin.assert:
    that: backup is defined and (peerwatt_folder, 'backups', backup) | path_join is file
    fail_msg: Name a file in {{ peerwatt_folder }}/backups, as in `-e backup=aggregator-20270101T030000Z.tar.gz`.
    quiet: true

- name: Copy it to the server
  ansible.builtin.copy:
    src: "{{ (peerwatt_folder, 'backups', backup) | path_join }}"
    dest: /var/backups/peerwatt-restored.tar.gz
    mode: "0600"
  diff: false

- name: Restore the records
  block:
    - name: Stop the aggregator
      ansible.builtin.systemd_service:
        name: peerwatt-aggregator
        state: stopped

    - name: Put the backup in place, if it is sound and of this community
      ansible.builtin.command: >-
        {{ peerwatt_tools }}/records.py restore /var/lib/peerwatt/aggregator /var/backups/peerwatt-restored.tar.gz
      changed_when: true

  always:
    - name: Start the aggregator
      ansible.builtin.systemd_service:
        name: peerwatt-aggregator
        state: started

- name: Check its links
  ansible.builtin.command: "{{ peerwatt_tools }}/health.py aggregator --within 90 --only broker chain"
  changed_when: false

- name: Have the monitor read the restored records
  ansible.builtin.systemd_service:
    name: peerwatt-monitor
    state: restarted
  when: "'influxdb' in group_names"
