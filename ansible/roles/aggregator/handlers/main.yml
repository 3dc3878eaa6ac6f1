---
- name: Restart the aggregator
  ansible.builtin.systemd_service:
    name: peerwatt-aggregator
    state: restarted
    daemon_reload: true
