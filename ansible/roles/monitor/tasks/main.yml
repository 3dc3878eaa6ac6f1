---
- name: Give it its password for InfluxDB
  ansible.builtin.copy:
    content: "{{ vault_influxdb_password | password_for('peerwatt') }}"
    dest: /etc/peerwatt/keys/influxdb.secret
    owner: peerwatt
    mode: "0600"
  no_log: true
  notify: Restart the monitor

- name: Write the settings and the unit
  ansible.builtin.template:
    src: "{{ item | basename }}.j2"
    dest: "{{ item }}"
    mode: "0644"
  loop: [/etc/peerwatt/monitor.toml, /etc/systemd/system/peerwatt-monitor.service]
  notify: Restart the monitor

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Run the monitor
  ansible.builtin.systemd_service:
    name: peerwatt-monitor
    enabled: true
    state: started
