---
- name: Learn what system this is
  ansible.builtin.setup:
    gather_subset: ["!all", "!min", distribution, platform]

- name: Require a system that the pinned wheels are built for
  ansible.builtin.assert:
    that:
      - ansible_facts.os_family == 'Debian'
      - ansible_facts.python_version is version('3.11', '>=')
      - ansible_facts.architecture in ['aarch64', 'x86_64']
      - ansible_facts.userspace_bits == '64'
    fail_msg: Peerwatt needs 64-bit Raspberry Pi OS or Debian, release 12 or later.
    quiet: true

- name: Require that a gateway does nothing else
  ansible.builtin.assert:
    that: "'gateways' not in group_names or not group_names | intersect(['server', 'besu'])"
    quiet: true

- name: Install Python's tools and time synchronisation
  ansible.builtin.apt:
    name: [ca-certificates, openssl, python3-venv, "{{ host_time_service }}"]
    install_recommends: false
    update_cache: true
    lock_timeout: 300

- name: Synchronise the time from boot
  ansible.builtin.systemd_service:
    name: "{{ host_time_service }}"
    enabled: true
    # In a container the service declines to start, as the clock is the machine's.
    state: "{{ omit if peerwatt_clock_file else 'started' }}"

- name: Make the user
  ansible.builtin.user:
    name: peerwatt
    system: true
    home: /var/lib/peerwatt
    create_home: false
    shell: /usr/sbin/nologin

- name: Make the folders
  ansible.builtin.file:
    path: "{{ item.path }}"
    state: directory
    owner: "{{ item.owner | default('root') }}"
    mode: "{{ item.mode | default('0755') }}"
  loop:
    - path: /etc/peerwatt
    - { path: /etc/peerwatt/keys, owner: peerwatt, mode: "0700" }
    - path: /etc/systemd/journald.conf.d
    - path: /etc/systemd/system/peerwatt-.service.d

- name: Cap the logs
  ansible.builtin.template:
    src: journald.conf.j2
    dest: /etc/systemd/journald.conf.d/peerwatt.conf
    mode: "0644"
  notify: Restart the journal

- name: Confine every service of ours
  ansible.builtin.copy:
    src: confinement.conf
    dest: /etc/systemd/system/peerwatt-.service.d/confinement.conf
    mode: "0644"
  notify: Restart our services

- name: Install the authority's certificate
  ansible.builtin.copy:
    src: "{{ peerwatt_folder }}/authority/ca.pem"
    dest: /etc/peerwatt/ca.pem
    mode: "0644"
  notify: Restart our services
