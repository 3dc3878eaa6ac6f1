---
- name: Make the signing key on the gateway
  ansible.builtin.command: /usr/local/bin/peerwatt gateway key /etc/peerwatt/keys/gateway.key
  register: peerwatt_key
  changed_when: false # Registering it is the change.
  when: "'gateways' in group_names"

- name: Deploy the contracts and register the gateways
  ansible.builtin.command:
    argv: "{{ [peerwatt_command, 'community', 'enrol', '--json', peerwatt_folder] + pairs }}"
  vars:
    gateways: "{{ ansible_play_hosts | intersect(groups.gateways) | map('extract', hostvars) }}"
    pairs: "{{ gateways | map(attribute='gateway_home') | zip(gateways | map(attribute='peerwatt_key.stdout')) | map('join', '=') }}"
  environment:
    SSL_CERT_FILE: "{{ peerwatt_folder }}/authority/ca.pem"
  delegate_to: localhost
  become: false
  run_once: true # noqa: run-once[task]
  register: peerwatt_enrolment
  failed_when: peerwatt_enrolment.stdout == ''
  changed_when: peerwatt_enrolment.stdout != '' and (peerwatt_enrolment.stdout | from_json).changed

- name: Leave out a gateway that was refused
  ansible.builtin.fail:
    msg: "{{ refused[gateway_home | string] }}"
  vars:
    refused: "{{ (peerwatt_enrolment.stdout | from_json).refused }}"
  when: gateway_home | default(0) | string in refused
