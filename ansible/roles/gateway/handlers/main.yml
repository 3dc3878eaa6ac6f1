---
- name: Restart the gateway
  ansible.builtin.systemd_service:
    name: peerwatt-gateway
    state: restarted
    daemon_reload: true
