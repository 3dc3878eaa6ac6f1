---
- name: Make the group for relays, where the system has none
  ansible.builtin.group:
    name: gpio
    system: true

- name: Let the user reach serial ports and relays
  ansible.builtin.user:
    name: peerwatt
    groups: [dialout, gpio]
    append: true
  notify: Restart the gateway

- name: Certify the gateway
  ansible.builtin.include_role:
    name: certificate
  vars:
    certificate_name: "{{ gateway_home }}"
    certificate_path: /etc/peerwatt/keys/mqtt
    certificate_owner: peerwatt
    certificate_handler: Restart the gateway

- name: Install the record of the deployment
  ansible.builtin.copy:
    src: "{{ peerwatt_folder }}/{{ peerwatt_deployment }}"
    dest: /etc/peerwatt/deployment.toml
    mode: "0644"
  notify: Restart the gateway

- name: Write the settings, if the gateway accepts them
  ansible.builtin.template:
    src: gateway.toml.j2
    dest: /etc/peerwatt/gateway.toml
    group: peerwatt
    mode: "0640"
    validate: >-
      {{ peerwatt_bin }}/python -c 'import pathlib, sys; from peerwatt_edge import settings;
      sys.tracebacklimit = 0; settings.load(pathlib.Path(sys.argv[1]))' %s
  diff: false # They hold a password.
  notify: Restart the gateway

- name: Install the unit
  ansible.builtin.template:
    src: peerwatt-gateway.service.j2
    dest: /etc/systemd/system/peerwatt-gateway.service
    mode: "0644"
  notify: Restart the gateway

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Run the gateway
  ansible.builtin.systemd_service:
    name: peerwatt-gateway
    enabled: true
    state: started

- name: Check the meter, the clock and the links
  ansible.builtin.command: "{{ peerwatt_tools }}/health.py gateway --within 60 --only meter clock disk broker chain key"
  changed_when: false
