---
- name: Install the validators' keys
  ansible.builtin.copy:
    src: "{{ peerwatt_folder }}/keys/validator-{{ item }}.key"
    dest: /etc/peerwatt/keys/
    owner: peerwatt
    mode: "0600"
  loop: [1, 2, 3, 4]
  diff: false
  notify: Restart the node

- name: Write the settings and the unit
  ansible.builtin.template:
    src: "{{ item | basename }}.j2"
    dest: "{{ item }}"
    mode: "0644"
  loop: [/etc/peerwatt/node.toml, /etc/systemd/system/peerwatt-node.service]
  notify: Restart the node

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Run the node
  ansible.builtin.systemd_service:
    name: peerwatt-node
    enabled: true
    state: started
