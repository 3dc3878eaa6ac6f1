---
- name: Restart Besu
  ansible.builtin.systemd_service:
    name: peerwatt-besu
    state: restarted
    daemon_reload: true
  throttle: 1 # The chain goes on while one validator is away.
