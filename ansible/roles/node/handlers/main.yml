---
- name: Restart the node
  ansible.builtin.systemd_service:
    name: peerwatt-node
    state: restarted
    daemon_reload: true
