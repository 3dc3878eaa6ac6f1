---
- name: Require InfluxDB beside it
  ansible.builtin.assert:
    that: "'influxdb' in group_names"
    quiet: true

- name: Fetch the key of Grafana's repository
  ansible.builtin.get_url:
    url: "{{ grafana_repository }}/gpg.key"
    dest: /etc/apt/keyrings/grafana.asc
    mode: "0644"

- name: Add the repository
  ansible.builtin.copy:
    content: |
      deb [signed-by=/etc/apt/keyrings/grafana.asc] {{ grafana_repository }} stable main
    dest: /etc/apt/sources.list.d/grafana.list
    mode: "0644"
  register: grafana_source

- name: Install Grafana
  ansible.builtin.apt:
    name: grafana
    update_cache: "{{ grafana_source is changed }}"
    install_recommends: false
    policy_rc_d: 101 # With the package's settings it would be open to all, with a known password.
    lock_timeout: 300

- name: Configure it
  ansible.builtin.import_tasks: configure.yml

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Run Grafana
  ansible.builtin.systemd_service:
    name: grafana-server
    enabled: true
    state: started
