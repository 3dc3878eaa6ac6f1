---
- name: Restart the journal
  ansible.builtin.systemd_service:
    name: systemd-journald
    state: restarted

- name: Have systemd read the units
  ansible.builtin.systemd_service:
    daemon_reload: true
  listen: Restart our services

- name: Restart those that run
  ansible.builtin.command: systemctl try-restart peerwatt-*.service # noqa: command-instead-of-module
  changed_when: true
  throttle: "{{ 1 if 'besu' in group_names else 0 }}"
  listen: Restart our services
