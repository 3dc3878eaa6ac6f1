---
- name: Install Mosquitto
  ansible.builtin.apt:
    name: mosquitto
    install_recommends: false
    policy_rc_d: 101 # Not to be started with the package's settings.
    lock_timeout: 300

- name: Certify the broker
  ansible.builtin.include_role:
    name: certificate
  vars:
    certificate_name: server-mqtt
    certificate_hosts: "{{ [peerwatt_server, '127.0.0.1'] }}"
    certificate_path: /etc/mosquitto/certs/broker
    certificate_owner: mosquitto
    certificate_handler: Restart Mosquitto

- name: Write its settings and topic rules
  ansible.builtin.template:
    src: "{{ item }}.j2"
    dest: /etc/mosquitto/{{ item }}
    group: mosquitto
    mode: "0640"
  loop: [mosquitto.conf, peerwatt.acl]
  notify: Restart Mosquitto

- name: Give it the revocations
  ansible.builtin.import_tasks: revocations.yml

- name: Make the folder for its unit's additions
  ansible.builtin.file:
    path: /etc/systemd/system/mosquitto.service.d
    state: directory
    mode: "0755"

- name: Give it room for every gateway
  ansible.builtin.copy:
    content: |
      [Service]
      LimitNOFILE=65536
      Restart=always
      RestartSec=5
    dest: /etc/systemd/system/mosquitto.service.d/peerwatt.conf
    mode: "0644"
  notify: Restart Mosquitto

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Run Mosquitto
  ansible.builtin.systemd_service:
    name: mosquitto
    enabled: true
    state: started
