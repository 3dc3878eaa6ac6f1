---
- name: Install its keys
  ansible.builtin.copy:
    src: "{{ peerwatt_folder }}/keys/{{ item }}.key"
    dest: /etc/peerwatt/keys/
    owner: peerwatt
    mode: "0600"
  loop: "{{ aggregator_keys | dict2items | selectattr('value') | map(attribute='key') }}"
  diff: false
  notify: Restart the aggregator

- name: Take away those that it no longer needs
  ansible.builtin.file:
    path: /etc/peerwatt/keys/{{ item }}.key
    state: absent
  loop: "{{ aggregator_keys | dict2items | rejectattr('value') | map(attribute='key') }}"

- name: Certify the aggregator
  ansible.builtin.include_role:
    name: certificate
  vars:
    certificate_name: aggregator
    certificate_path: /etc/peerwatt/keys/mqtt
    certificate_owner: peerwatt
    certificate_handler: Restart the aggregator

- name: Install the record of the deployment
  ansible.builtin.copy:
    src: "{{ peerwatt_folder }}/{{ peerwatt_deployment }}"
    dest: /etc/peerwatt/deployment.toml
    mode: "0644"
  notify: Restart the aggregator

- name: Write the settings, if the aggregator accepts them
  ansible.builtin.template:
    src: aggregator.toml.j2
    dest: /etc/peerwatt/aggregator.toml
    group: peerwatt
    mode: "0640"
    validate: >-
      {{ peerwatt_bin }}/python -c 'import pathlib, sys; from peerwatt_broker.settings import AggregatorSettings;
      from peerwatt_runtime import settings;
      sys.tracebacklimit = 0; settings.load(pathlib.Path(sys.argv[1]), AggregatorSettings)' %s
  diff: false # A price feed's URL may hold a token.
  notify: Restart the aggregator

- name: Install the unit
  ansible.builtin.template:
    src: peerwatt-aggregator.service.j2
    dest: /etc/systemd/system/peerwatt-aggregator.service
    mode: "0644"
  notify: Restart the aggregator

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Run the aggregator
  ansible.builtin.systemd_service:
    name: peerwatt-aggregator
    enabled: true
    state: started

- name: Check its links
  ansible.builtin.command: "{{ peerwatt_tools }}/health.py aggregator --within 90 --only broker chain"
  changed_when: false

- name: Set the operator's password for the pages
  ansible.builtin.command:
    cmd: /usr/local/bin/peerwatt aggregator password --json /etc/peerwatt/aggregator.toml
    stdin: "{{ vault_operator_password }}"
  register: aggregator_password
  changed_when: aggregator_password.rc == 0 and (aggregator_password.stdout | from_json).changed
  no_log: true

- name: Give the pages the members' names
  ansible.builtin.command:
    argv: [runuser, -u, peerwatt, --, "{{ peerwatt_bin }}/python", -c, "{{ lookup('ansible.builtin.file', 'names.py') }}"]
    stdin: "{{ dict(named | map(attribute='gateway_home') | zip(named | map(attribute='gateway_member'))) | to_json }}"
    chdir: /
    expand_argument_vars: false
  vars:
    named: "{{ groups.gateways | map('extract', hostvars) | selectattr('gateway_member', 'defined') }}"
  register: aggregator_names
  changed_when: aggregator_names.stdout != '0'
