---
- name: Install Java
  ansible.builtin.apt:
    name: ["{{ besu_java_package }}", curl, unzip]
    install_recommends: false
    lock_timeout: 300

- name: Download Besu, and check it
  ansible.builtin.get_url:
    url: "{{ besu_url }}"
    checksum: sha256:{{ besu_sha256 }}
    dest: /opt/besu-{{ besu_version }}.zip
    mode: "0644"

- name: Unpack it
  ansible.builtin.unarchive:
    src: /opt/besu-{{ besu_version }}.zip
    remote_src: true
    dest: /opt
    mode: u=rwX,go=rX
    creates: /opt/besu-{{ besu_version }}/bin/besu

- name: Make its key
  ansible.builtin.import_tasks: key.yml

- name: Give it the network's files
  ansible.builtin.import_tasks: network.yml

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Run Besu
  ansible.builtin.systemd_service:
    name: peerwatt-besu
    enabled: true
    state: started
