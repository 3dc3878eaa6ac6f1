---
- name: Restart InfluxDB
  ansible.builtin.systemd_service:
    name: influxdb
    state: restarted
    daemon_reload: true
