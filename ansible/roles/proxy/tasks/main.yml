---
- name: Install nginx
  ansible.builtin.apt:
    name: nginx-light
    install_recommends: false
    policy_rc_d: 101 # Not to be started with the package's settings.
    lock_timeout: 300

- name: Remove the package's open site
  ansible.builtin.file:
    path: /etc/nginx/sites-enabled/default
    state: absent
  notify: Reload nginx

- name: Certify the proxy
  ansible.builtin.include_role:
    name: certificate
  vars:
    certificate_name: server-https-{{ inventory_hostname }}
    certificate_hosts: "{{ [peerwatt_server if 'server' in group_names else ansible_host] }}"
    certificate_path: /etc/nginx/peerwatt
    certificate_owner: root
    certificate_handler: Reload nginx

- name: Give it the logins
  ansible.builtin.import_tasks: logins.yml

# Each gateway holds a connection, and the package allows 768 for each worker.
- name: Give it room for every gateway
  ansible.builtin.replace:
    path: /etc/nginx/nginx.conf
    regexp: '^events \{\n\tworker_connections 768;'
    replace: 'worker_rlimit_nofile 32768;\nevents {\n\tworker_connections 16384;'
  notify: Reload nginx

- name: Write the sites
  ansible.builtin.template:
    src: peerwatt.conf.j2
    dest: /etc/nginx/conf.d/peerwatt.conf
    mode: "0644"
  notify: Reload nginx

- name: Make the folder for its unit's additions
  ansible.builtin.file:
    path: /etc/systemd/system/nginx.service.d
    state: directory
    mode: "0755"

- name: Have it return if it dies
  ansible.builtin.copy:
    content: |
      [Service]
      Restart=always
      RestartSec=5
    dest: /etc/systemd/system/nginx.service.d/peerwatt.conf
    mode: "0644"
  notify: Reload nginx

- name: Apply the changes
  ansible.builtin.meta: flush_handlers

- name: Run nginx
  ansible.builtin.systemd_service:
    name: nginx
    enabled: true
    state: started
