---
- name: Install InfluxDB
  ansible.builtin.apt:
    name: influxdb
    install_recommends: false
    policy_rc_d: 101 # With the package's settings it would be open to all.
    lock_timeout: 300

- name: Write its settings
  ansible.builtin.copy:
    src: influxdb.conf
    dest: /etc/influxdb/influxdb.conf
    mode: "0644"
  notify: Restart InfluxDB

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Run InfluxDB
  ansible.builtin.systemd_service:
    name: influxdb
    enabled: true
    state: started

- name: Wait for it
  ansible.builtin.wait_for:
    port: 8086
    timeout: 120

- name: Set up its users
  module_defaults:
    ansible.builtin.uri:
      url: http://127.0.0.1:8086/query
      method: POST
      body_format: form-urlencoded
      url_username: admin
      url_password: "{{ vault_influxdb_password | password_for('admin') }}"
      force_basic_auth: true
      use_proxy: false
  block:
    - name: List them
      ansible.builtin.uri:
        body: { q: SHOW USERS }
        status_code: [200, 403] # 403 until there is an administrator.
      register: influxdb_users

    - name: Make the administrator, the database, its writer and its reader
      ansible.builtin.uri:
        body: { q: "{{ item }}" }
      loop:
        - CREATE USER admin WITH PASSWORD '{{ vault_influxdb_password | password_for('admin') }}' WITH ALL PRIVILEGES
        - >-
          CREATE DATABASE peerwatt;
          CREATE USER peerwatt WITH PASSWORD '{{ vault_influxdb_password | password_for('peerwatt') }}';
          GRANT ALL ON peerwatt TO peerwatt;
          CREATE USER grafana WITH PASSWORD '{{ vault_influxdb_password | password_for('grafana') }}';
          GRANT READ ON peerwatt TO grafana
      register: influxdb_made
      failed_when: influxdb_made.status != 200 or influxdb_made.json.results | selectattr('error', 'defined') | length > 0
      changed_when: true
      no_log: true
      when: "'grafana' not in influxdb_users.json.results | default([]) | string"
