---
- name: List the registered gateways
  ansible.builtin.command:
    argv: ["{{ peerwatt_command }}", community, status, --json, "{{ peerwatt_folder }}"]
  delegate_to: localhost
  become: false
  register: proxy_status
  changed_when: false

- name: Let them and the operator reach the chain
  ansible.builtin.template:
    src: logins.j2
    dest: /etc/nginx/peerwatt.logins
    group: www-data
    mode: "0640"
  diff: false
