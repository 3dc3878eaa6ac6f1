---
- name: Give it its passwords
  ansible.builtin.copy:
    content: "{{ item.value }}"
    dest: /etc/grafana/{{ item.key }}.secret
    group: grafana
    mode: "0640"
  loop: "{{ {'admin': vault_grafana_password, 'influxdb': vault_influxdb_password | password_for('grafana')} | dict2items }}"
  no_log: true
  notify: Restart Grafana

- name: Write its settings
  ansible.builtin.template:
    src: grafana.ini.j2
    dest: /etc/grafana/grafana.ini
    group: grafana
    mode: "0640"
  notify: Restart Grafana

- name: Write the data source, the dashboards and the alerts
  ansible.builtin.shell: >-
    umask 022 && {{ peerwatt_bin }}/peerwatt monitor grafana write --json /etc/peerwatt/monitor.toml /etc/grafana/provisioning
  register: grafana_provisioned
  changed_when: grafana_provisioned.rc == 0 and (grafana_provisioned.stdout | from_json).changed
  notify: Restart Grafana
