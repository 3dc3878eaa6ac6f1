---
- name: Restart the monitor
  ansible.builtin.systemd_service:
    name: peerwatt-monitor
    state: restarted
    daemon_reload: true
